"""Behind real nginx, with the configuration that we ship."""

import os
import re
import shutil
import ssl
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace
from urllib.parse import quote, urljoin

import httpx
import pytest

from app.settings import ENV_PREFIX, Settings
from tests.harness import ADMIN_KEY, PATIENCE_SECONDS, bearer, expect, running_service, wait_for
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


@pytest.fixture(
    scope="module",
    params=[("", [BARE]), ("/trials/rebandit", []), ("/rebandit", [BARE, STRIPPING])],
    ids=["at the root", "under a prefix", "under a prefix that is taken off"],
)
def site(request, create_database, migrated, tmp_path_factory):
    """A service with one study, behind nginx."""
    if NGINX is None:
        pytest.skip("it needs nginx on the PATH")
    (prefix, changes), folder = request.param, tmp_path_factory.mktemp("nginx")
    with (
        create_database(migrated) as database,
        running_service(database, root_path=prefix) as service,
        nginx(folder, service.url, prefix, *changes) as (url, tls),
        httpx.Client(
            verify=tls,
            timeout=PATIENCE_SECONDS,
            trust_env=False,
            follow_redirects=True,
            headers=bearer(ADMIN_KEY),
        ) as http,
    ):
        study = service.study(study_id="a ?#% study")
        yield SimpleNamespace(url=url, prefix=prefix, tls=tls, http=http, study=study, logs=folder)


@pytest.fixture(scope="module")
def visitor(site):
    return Visitor(site.url, ADMIN_KEY, verify=site.tls)


@pytest.fixture(scope="module")
def crawled(visitor):
    return visitor.crawl()


def test_redirects_keep_the_public_address(site):
    http, url = site.http, site.url

    assert http.get(f"{url}/console").url == f"{url}/console/sign-in"
    assert http.get(f"{url}/v1/studies/").url == f"{url}/v1/studies"


def test_a_large_roster_gets_through(site):
    roster = "id,start_date,remark\n" + "".join(
        f"p{n}x,2027-01-04,{'x' * 50_000}\n" for n in range(40)
    )

    checked = site.http.post(
        f"{site.url}{site.study.path}/participants/import?dry_run=true", content=roster
    )

    assert expect(checked, 200)["new"] == 40


def test_a_queued_updates_location_can_be_followed(site):
    http, url, study = site.http, site.url, site.study

    queued = http.post(f"{url}{study.path}/updates", json={"kind": "posterior", "reason": "x"})

    expect(http.get(urljoin(url, queued.headers["location"])), 200)


def test_the_docs_page_loads_its_parts(site):
    http, url = site.http, site.url

    parts = re.findall(r"""(?:href=|src=|url: )["'](/[^"']+)""", http.get(f"{url}/docs").text)

    assert [http.get(urljoin(url, part)).status_code for part in parts] == [200] * 4


def test_the_schema_names_the_prefix_as_its_server(site):
    schema = expect(site.http.get(f"{site.url}/openapi.json"), 200)

    assert schema.get("servers", [{"url": ""}]) == [{"url": site.prefix}]


def test_the_cookie_goes_only_to_the_console_over_tls(site, visitor):
    cookie = visitor.signing_in.headers["set-cookie"]

    assert f"Path={site.prefix}/console;" in cookie
    assert "Secure" in cookie


def test_the_consoles_links_keep_the_public_address(site, crawled):
    assert all(page.startswith(f"{site.url}/console/") for page in crawled)


def test_a_form_redirects_under_the_prefix(site, visitor):
    paused = visitor.post(f"/studies/{quote(site.study.id)}/manage/pause", reason="a test")

    assert paused.headers["location"].startswith(f"{site.prefix}/console/studies/")


@pytest.mark.usefixtures("visitor")
def test_metrics_name_routes_without_the_prefix(site):
    assert 'route="/console/sign-in"' in site.http.get(f"{site.url}/metrics").text


@pytest.mark.usefixtures("crawled")  # which visits the pages of p1
def test_nginx_logs_no_participants_id_even_when_it_refuses_a_request(site):
    http, url = site.http, site.url
    elsewhere = urljoin(url, "/v1/studies/s/participants/p1/status")  # an app lacks the prefix

    assert http.get(elsewhere).status_code == 404
    assert http.get(elsewhere.replace("https:", "http:")).status_code == 400

    wait_for(lambda: " GET 400 " in (site.logs / "rebandit.log").read_text())
    logs = {log.name: log.read_text() for log in site.logs.glob("*.log")}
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
