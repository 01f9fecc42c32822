"""What an app's developers get: the packages, the schema, onboarding, and the phone page."""

import html
import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from app.client import Client, MemoryStorage, SqliteStorage
from app.trial.errors import Code
from tests.clients.apps import ROOT, link_to
from tests.console.test_browser import page as page
from tests.designs import WHOLE
from tests.designs import page as console_page
from tests.harness import PATIENCE_SECONDS, START, bearer, expect, wait_for
from tests.messy import assert_verifies
from tests.sensing import SENSING, sensed
from tests.timed import EVENTS, minute

TYPESCRIPT = ROOT / "app/client/typescript"
MANUAL = (ROOT / "docs/apps.md").read_text(encoding="utf-8")
STORED = """async (key) => {
    const { IndexedDbStorage } = await import("/console/static/phone/src/index.js");
    return (await new IndexedDbStorage().getItem(key)) ?? "";
}"""


def onboarding_link(study, who="p1"):
    text = console_page(study, f"/participants/{who}/token", reason="a new phone")
    return html.unescape(re.search(r"<code>(http\S+)</code>", text)[1])


def sample(language):
    return re.search(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


@pytest.fixture
def live(service):
    """As the manual's samples need it."""
    keys = {
        "send": "always",
        "state": {"at_home": {"min": 0, "max": 1}},
        "baseline": SENSING["advantage"],
    }
    return service.study("live", datetime.now(UTC), **SENSING | keys)


def test_the_manuals_python_sample_runs(live, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {"service": live.service.url, "key": live.service.key("backend", live.id)}
    code = sample("python").replace('"pilot"', repr(live.id)).replace('"p001"', '"p1"')

    exec(code, given | {"show_message": (messages := []).append})

    assert (len(messages), live.trace(2)["reward"]) == (1, 7)


def test_the_packed_package_runs_the_manuals_sample_and_has_no_dependency(live, tmp_path):
    if not (TYPESCRIPT / "node_modules").exists():
        pytest.skip("packing needs `make client`")

    def run(*command, cwd=tmp_path):
        return subprocess.run(command, cwd=cwd, check=True, capture_output=True, text=True).stdout

    run("npm", "pack", "--pack-destination", tmp_path, cwd=TYPESCRIPT)
    (tmp_path / "package.json").write_text('{"type": "module"}')
    run("npm", "install", "--offline", "--no-audit", *tmp_path.glob("*.tgz"))
    given = f"""const link = {json.dumps(link_to(live.service.url, live))}, kept = new Map();
    const AsyncStorage = {{getItem: (k) => kept.get(k) ?? null, setItem: (k, v) => kept.set(k, v)}};
    const showMessage = () => console.log("shown");"""
    (tmp_path / "app.js").write_text(
        given + sample("ts").replace("new IndexedDbStorage()", "AsyncStorage")
    )

    assert run(shutil.which("node"), "app.js") == "shown\n"
    assert live.trace(2)["reward"] == 7
    installed = {path.name for path in (tmp_path / "node_modules").glob("[!.]*")}
    assert installed == {"rebandit-client"}
    assert (tmp_path / "node_modules/rebandit-client/dist/index.d.ts").exists()


def test_threads_and_clients_that_share_a_storage_show_each_message_once(service, tmp_path):
    study = service.study(**EVENTS, send="always")
    with (
        closing(SqliteStorage(tmp_path / "a")) as one,
        closing(SqliteStorage(tmp_path / "a")) as two,
    ):
        link = link_to(service.url, study)
        clients = [Client.from_link(link, own, now=lambda: START) for own in (one, two)]

        def live_through(number):
            client = clients[number % 2]
            result = client.decide(report=sensed(), at=minute(-(number // 4)))
            client.reward(result.index, 1)
            return result

        with ThreadPoolExecutor(8) as pool:
            results = list(pool.map(live_through, range(40)))

        assert sorted(one.index for one in results if one.kind == "send") == list(range(1, 11))
        assert (clients[0].waiting(), study.count("rewards")) == (0, 10)
        with pytest.raises(ValueError, match="JSON"):
            clients[0].reward(1, float("nan"))


def test_the_link_holds_all_that_an_app_needs_and_the_design_is_alike_in_every_arm(service):
    study = service.study(**WHOLE)
    for who in "abcdefgh":
        study.enrol(f"ü {who}&#+")
    backend = bearer(service.key("backend", study.id))
    listed = expect(service.http.get(f"{study.path}/participants", headers=backend), 200)["items"]

    links = [onboarding_link(study, f"ü {who}&%23+") for who in "abcdefgh"]
    designs = [Client.from_link(link, MemoryStorage()).status()["design"] for link in links]

    assert len({one["arm"] for one in listed}) == 3
    assert designs == designs[:1] * 8
    assert designs[0]["components"]["plan"]["times_of_day"] == ["evening"]
    assert designs[0]["states"] == {"steps": {"min": 0, "max": 1, "values": None, "default": None}}
    assert not re.search("coin|policy|probability|site", json.dumps(designs[0]))
    with pytest.raises(ValueError, match="no onboarding link"):
        Client.from_link(study.token, MemoryStorage())


def test_the_schema_generates_good_code(service):
    document = expect(service.http.get("/openapi.json"), 200)
    schemas = document["components"]["schemas"]

    def unions(node):
        parts = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
        yield from (found for part in parts for found in unions(part))
        if isinstance(node, dict) and sum(f != {"type": "null"} for f in node.get("anyOf", ())) > 1:
            yield node

    assert [one for one in unions(document) if one not in schemas.values()] == []
    for schema in schemas.values():
        assert not any("default" in schema["properties"][n] for n in schema.get("required", ()))
    names = [own["operationId"] for path in document["paths"].values() for own in path.values()]
    assert len(set(names)) == len(names)
    assert max(map(len, names)) <= 24
    listed = re.findall(r"`(\w+)`", Path(ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert set(schemas["ErrorCode"]["enum"]) == set(get_args(Code)) <= set(listed)


def test_a_researcher_can_be_a_participant_who_goes_offline(service, page):
    study = service.study(**SENSING, send="always", ahead_days=1, messages={"<b>tip": 1})
    failures = []
    page.on("pageerror", failures.append)

    def report(point):
        page.get_by_label("Point").select_option(label=point)
        page.get_by_label("steps").fill("0.5")
        page.get_by_role("button", name="Report").click()

    page.goto(onboarding_link(study))
    report("morning")
    shown(page.get_by_role("status")).to_have_text("A message for you · <b>tip")
    shown(page.get_by_text("Day 1 of 30")).to_be_visible()
    wait_for(lambda: '"index":3' in page.evaluate(STORED, f"rebandit:{study.id}/p1"))
    assert Axe().run(page).violations_count == 0

    page.get_by_label("Go offline").check()
    report("evening")
    shown(page.get_by_text("Waiting to be sent: 2")).to_be_visible()
    page.get_by_label("Reward").fill("6")
    page.get_by_role("button", name="Send the outcome").click()
    shown(page.get_by_text("Waiting to be sent: 3")).to_be_visible()
    assert study.count("reports") == 1

    page.reload()  # which also ends the offline mode
    shown(page.get_by_text("Waiting to be sent: 0")).to_be_visible()
    report("evening")
    shown(page.get_by_role("status")).to_have_text("No message (already shown).")

    trace = study.trace(2)
    assert (trace["decided_ahead"], trace["reward"], len(trace["deliveries"])) == (True, 6, 1)
    assert failures == []
    assert_verifies(study)


def test_a_live_study_has_no_phone_page(service, live):
    real, unknown = (service.http.get(f"/console/studies/{name}/phone") for name in (live.id, "x"))

    assert (real.status_code, real.text) == (404, unknown.text)
    assert "Be this participant" not in console_page(live, "/participants/p1/token", reason="new")


FORKING = """
import json, multiprocessing, sys
from datetime import datetime
import numpy
from app.client import Client, SqliteStorage

url, study, key, now, file = sys.argv[1:]
storage = SqliteStorage(file)

def ask(number):
    client = Client(url, study, f"q{number}", key, storage, now=lambda: datetime.fromisoformat(now))
    report = {"state": {"steps": numpy.float32(number / 64)}}
    result = client.decide("morning", report, day=numpy.int64(1), retry=False)
    client.reward(numpy.int64(result.index), numpy.int64(number % 9))
    return result.decision["state"]["steps"] * 64

ask(0)  # so that the parent has a connection to hand down
with multiprocessing.get_context("fork").Pool(4) as pool:
    print(json.dumps(pool.map(ask, range(1, 25), chunksize=1)))
"""


def test_forked_processes_each_get_their_own_answers_and_may_send_numpys_numbers(service, tmp_path):
    study = service.study(**SENSING)
    for number in range(25):
        study.enrol(f"q{number}")
    given = (
        service.url,
        study.id,
        service.key("backend", study.id),
        START.isoformat(),
        tmp_path / "a",
    )

    done = subprocess.run(
        [sys.executable, "-c", FORKING, *given], capture_output=True, timeout=PATIENCE_SECONDS
    )

    assert json.loads(done.stdout or "null") == list(range(1, 25)), done.stderr
    assert study.count("rewards") == 25


IN_A_TAB = """async ([link, tab, begin]) => {
    const { Client, IndexedDbStorage } = await import("/console/static/phone/src/index.js");
    const now = () => new Date(begin);
    const storage = new IndexedDbStorage();
    const fetch = () => Promise.reject(new Error());
    const offline = Client.fromLink(link, { storage, now, fetch });
    const work = async () => {
        const shown = [];
        for (let day = 1; day <= 10; day++) {
            const result = await offline.decide({ timeOfDay: "morning", day, retry: false });
            if (result.kind === "send") shown.push(day);
            for (let n = 0; n < 9; n++) await offline.post("/amend", { tab, day, n });
        }
        return shown;
    };
    window.waiting = () => offline.waiting();
    window.shown = new Promise((done) => {
        new BroadcastChannel("go").onmessage = () => done(work());
    });
    if (tab) await Client.fromLink(link, { storage, now }).fetchAhead({ state: { steps: 1 } });
}"""


def test_two_tabs_lose_nothing_show_nothing_twice_and_take_over_local_storage(service, page):
    study = service.study(**SENSING, send="always", ahead_days=10)
    link, key = link_to(service.url, study), f"rebandit:{study.id}/p1"
    earlier = {"shown": [1], "aside": [], "outbox": [], "held": [], "status": None, "lastId": 7}
    tabs = [page, page.context.new_page()]
    for tab in tabs:
        tab.goto(f"{service.url}/console/static/phone/src/index.js")  # pages allow no scripts
    page.evaluate("([key, text]) => localStorage.setItem(key, text)", [key, json.dumps(earlier)])
    wait_for(lambda: tabs[1].evaluate("(key) => localStorage.getItem(key)", key))
    for number, tab in enumerate(tabs):
        tab.evaluate(IN_A_TAB, [link, number, START.isoformat()])

    page.evaluate("() => new BroadcastChannel('go').postMessage('')")

    assert sorted(day for tab in tabs for day in tab.evaluate("() => shown")) == list(range(2, 11))
    assert page.evaluate("() => waiting()") == 2 * 10 * 10
    assert page.evaluate("(key) => localStorage.getItem(key)", key) is None
