"""Behind real nginx, with the configuration that we ship."""

import os
import re
import shutil
import ssl
import subprocess
from contextlib import contextmanager
from urllib.parse import quote, urljoin

import httpx
import pytest

from app.settings import ENV_PREFIX, Settings
from tests.harness import ADMIN_KEY, PATIENCE_SECONDS, bearer, expect, wait_for
from tests.loopback import certificate, free_port, is_listening
from tests.visitor import Visitor
from tests.walking import EXAMPLES

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
BARE = "proxy_set_header Host $http_host;", ""  # nginx then names the upstream as the host
STRIPPING = "proxy_pass http://rebandit;", "proxy_pass http://rebandit/;"


@contextmanager
def nginx(folder, upstream, prefix, *changes):
    port, (public, key) = free_port(), certificate(folder)
    site = (EXAMPLES / "nginx.conf").read_text()
    for old, new in [
        ("listen 443", f"listen 127.0.0.1:{port}"),
        ("127.0.0.1:8000", upstream.removeprefix("http://")),
        ("/etc/ssl/trial.example.org.pem", public),
        ("/etc/ssl/private/trial.example.org.key", key),
        ("/var/log/nginx", folder),
        ("location / {", f"location {prefix}/ {{"),
        *changes,
    ]:
        assert old in site
        site = site.replace(old, str(new))
    scratch = "".join(
        f"{n}_temp_path {n}; " for n in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    main = "daemon off; master_process off; pid pid; events {}\n"
    main += f"http {{ access_log general.log; error_log general.log; {scratch}\n{site} }}"
    (folder / "nginx.conf").write_text(main)
    with subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as proxy:
        try:
            wait_for(lambda: is_listening(port), 20)
            yield f"https://127.0.0.1:{port}{prefix}", ssl.create_default_context(cafile=public)
        finally:
            proxy.terminate()


@pytest.mark.skipif(NGINX is None, reason="it needs nginx on the PATH")
@pytest.mark.parametrize(
    ("prefix", "changes"),
    [("", [BARE]), ("/trials/rebandit", []), ("/rebandit", [BARE, STRIPPING])],
    ids=["at the root", "under a prefix", "under a prefix that is taken off"],
)
def test_the_api_its_docs_and_the_console_work(start_service, tmp_path, prefix, changes):
    service = start_service(root_path=prefix)
    study = service.study(study_id="a ?#% study")
    with (
        nginx(tmp_path, service.url, prefix, *changes) as (url, tls),
        httpx.Client(
            verify=tls,
            timeout=PATIENCE_SECONDS,
            trust_env=False,
            follow_redirects=True,
            headers=bearer(ADMIN_KEY),
        ) as http,
    ):
        assert http.get(f"{url}/console").url == f"{url}/console/sign-in"
        assert http.get(f"{url}/v1/studies/").url == f"{url}/v1/studies"
        roster = "id,start_date,remark\n" + "".join(
            f"p{n}x,2027-01-04,{'x' * 50_000}\n" for n in range(40)
        )
        assert (
            expect(
                http.post(f"{url}{study.path}/participants/import?dry_run=true", content=roster),
                200,
            )["new"]
            == 40
        )
        queued = http.post(f"{url}{study.path}/updates", json={"kind": "posterior", "reason": "x"})
        expect(http.get(urljoin(url, queued.headers["location"])), 200)

        parts = re.findall(r"""(?:href=|src=|url: )["'](/[^"']+)""", http.get(f"{url}/docs").text)
        assert [http.get(urljoin(url, part)).status_code for part in parts] == [200] * 4
        servers = expect(http.get(f"{url}/openapi.json"), 200).get("servers", [{"url": ""}])
        assert servers == [{"url": prefix}]

        visitor = Visitor(url, ADMIN_KEY, verify=tls)
        cookie = visitor.signing_in.headers["set-cookie"]
        assert f"Path={prefix}/console;" in cookie
        assert "Secure" in cookie
        assert all(page.startswith(f"{url}/console/") for page in visitor.crawl())
        paused = visitor.post(f"/studies/{quote(study.id)}/manage/pause", reason="a test")
        assert paused.headers["location"].startswith(f"{prefix}/console/studies/")
        assert 'route="/console/sign-in"' in http.get(f"{url}/metrics").text

        elsewhere = urljoin(url, "/v1/studies/s/participants/p1/status")  # an app lacks the prefix
        assert http.get(elsewhere).status_code == 404
        assert http.get(elsewhere.replace("https:", "http:")).status_code == 400
    logs = {log.name: log.read_text() for log in tmp_path.glob("*.log")}
    assert " GET 400 " in logs["rebandit.log"]
    assert [name for name, lines in logs.items() if "/p1" in lines] == []


def test_the_compose_file_passes_on_every_setting_that_it_could_need():
    passed = set(
        re.findall(
            rf"^ +{ENV_PREFIX}(\w+):", (EXAMPLES.parent / "docker-compose.yml").read_text(), re.M
        )
    )

    assert {name.upper() for name in Settings.model_fields} - passed == {
        "DATA_DIR",
        "BACKUP_DATABASE_URL",
    }
