FROM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/rebandit \
    && /opt/rebandit/bin/pip install --no-cache-dir --constraint requirements.lock ".[sms,stats]"

FROM python:3.12-slim-bookworm
RUN useradd --uid 10001 --create-home rebandit \
    && install --directory --owner rebandit --mode 0700 /data /backups
COPY --from=build /opt/rebandit /opt/rebandit
ENV PATH="/opt/rebandit/bin:$PATH" \
    REBANDIT_DATA_DIR=/data
USER 10001
# Commands write their files here: exports, reports, tokens.
WORKDIR /home/rebandit
# Holds the embedded PostgreSQL, which runs only without REBANDIT_DATABASE_URL.
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, sys; c = h.HTTPConnection('127.0.0.1', 8000, timeout=8); c.request('GET', '/readyz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["rebandit"]
CMD ["serve", "--host", "0.0.0.0"]
