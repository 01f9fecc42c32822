# Set POSTGRES_PASSWORD and REBANDIT_ADMIN_KEY first, in the environment or in a file .env.
# The service's other settings are passed on from there too.
services:
  service:
    build: .
    init: true
    restart: unless-stopped
    stop_grace_period: 60s
    environment:
      REBANDIT_DATABASE_URL: postgresql://rebandit@database/rebandit
      # Apart from the URL, so that any character may be in it.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD to a long random text}
      REBANDIT_ADMIN_KEY: ${REBANDIT_ADMIN_KEY:?set REBANDIT_ADMIN_KEY to 24 or more random characters}
      REBANDIT_BACKUP_DIR: /backups
      # A proxy on this host reaches the container from the gateway of the network below.
      REBANDIT_TRUSTED_PROXIES: ${REBANDIT_TRUSTED_PROXIES:-172.29.84.1}
      # An empty one keeps its default.
      REBANDIT_BACKUP_TIME: ${REBANDIT_BACKUP_TIME:-}
      REBANDIT_BACKUP_KEEP: ${REBANDIT_BACKUP_KEEP:-}
      REBANDIT_SMTP_URL: ${REBANDIT_SMTP_URL:-}
      REBANDIT_SMTP_FROM: ${REBANDIT_SMTP_FROM:-}
      REBANDIT_ROOT_PATH: ${REBANDIT_ROOT_PATH:-}
      REBANDIT_PUBLIC_URL: ${REBANDIT_PUBLIC_URL:-}
      REBANDIT_TWILIO_ACCOUNT_SID: ${REBANDIT_TWILIO_ACCOUNT_SID:-}
      REBANDIT_TWILIO_AUTH_TOKEN: ${REBANDIT_TWILIO_AUTH_TOKEN:-}
      REBANDIT_TWILIO_API_URL: ${REBANDIT_TWILIO_API_URL:-}
      REBANDIT_SEND_TIMEOUT_SECONDS: ${REBANDIT_SEND_TIMEOUT_SECONDS:-}
      REBANDIT_CORS_ORIGINS: ${REBANDIT_CORS_ORIGINS:-}
      REBANDIT_RATE_LIMIT_SCALE: ${REBANDIT_RATE_LIMIT_SCALE:-}
      REBANDIT_LOG_LEVEL: ${REBANDIT_LOG_LEVEL:-}
      REBANDIT_TICK_SECONDS: ${REBANDIT_TICK_SECONDS:-}
    volumes:
      - backups:/backups
    ports:
      - "127.0.0.1:8000:8000" # put a TLS proxy in front
    depends_on:
      database:
        condition: service_healthy

  database:
    image: postgres:17-bookworm
    restart: unless-stopped
    stop_grace_period: 60s
    shm_size: 256mb
    # Statements and their details hold reports and seeds: keep them out of the log.
    command: postgres -c log_min_error_statement=panic -c log_error_verbosity=terse
    environment:
      POSTGRES_USER: rebandit
      POSTGRES_DB: rebandit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD to a long random text}
    volumes:
      - trial-data:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "rebandit"]
      interval: 5s
      timeout: 5s
      retries: 20

networks:
  default:
    ipam:
      config:
        - subnet: 172.29.84.0/24
          gateway: 172.29.84.1

volumes:
  trial-data:
  backups:
