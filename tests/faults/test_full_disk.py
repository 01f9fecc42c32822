"""A database that takes no writes cannot record that it does not, so the service says it."""

import json

import pytest

from app.postgres import migrating
from app.service.monitoring.outages import OutageWatch
from app.settings import Settings
from tests.disks import MIB, filled, needs_small_disk, small_disk
from tests.faults.rig import Database
from tests.harness import Service, expect, on_insert, refusal, running_service, wait_for
from tests.loopback import free_port
from tests.messy import mismatches
from tests.processes import serving
from tests.receivers import mailbox, webhook

pytestmark = pytest.mark.slow


def kinds_in(posts):
    return [found["kind"] for post in posts for found in json.loads(post)["incidents"]]


def incidents_of(study):
    return {found["kind"]: found for found in study.items("/incidents")}


@needs_small_disk
def test_a_full_disk_is_foretold_fails_readyz_and_is_alerted_without_a_write():
    port = free_port()
    with (
        small_disk(160 * MIB) as disk,
        webhook() as (hook, posts),
        mailbox(port) as mails,
        serving(data_dir=disk, smtp_url=f"smtp://127.0.0.1:{port}") as started,
    ):
        url = Database(disk).embedded.url()
        study = Service(started.url, url).study()
        expect(study.post("/alerts", {"webhook_url": hook, "emails": ["a@example.org"]}), 200)
        study.play([2, 3])

        with filled(disk, leaving=4 * MIB):
            wait_for(lambda: kinds_in(posts) == ["disk_low"] and mails)
            expect(study.service.http.get("/readyz"), 200)
        wait_for(lambda: incidents_of(study)["disk_low"]["ended_at"])

        with filled(disk):
            assert "disk is full" in refusal(
                study.service.http.get("/readyz"), 503, "database_unavailable"
            )
            wait_for(lambda: "disk_full" in kinds_in(posts))
            wait_for(lambda: [mail for mail in mails if "disk is full" in mail["Subject"]])

        wait_for(lambda: study.service.http.get("/readyz").is_success)
        assert wait_for(lambda: incidents_of(study).get("disk_full"))["severity"] == "red"
        study.play([1], first=3)
        assert kinds_in(posts).count("disk_full") == 1
        assert mismatches(url, study.id) == []


def test_readyz_believes_a_request_that_found_no_room(start_service):
    """As under a quota, which only some files meet."""
    service = start_service()
    study = service.study()
    with webhook(refusals=1) as (hook, posts):
        expect(study.post("/alerts", {"webhook_url": hook}), 200)

        with on_insert(service, "decisions", "RAISE disk_full"):
            refusal(study.decide(1), 503, "database_unavailable")
            refusal(service.http.get("/readyz"), 503, "database_unavailable")
            wait_for(lambda: study.decide(1) and len(posts) == 2)  # the refused one is sent again

    assert kinds_in(posts) == ["disk_full"] * 2


def test_a_database_that_stays_down_is_alerted_from_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("app.service.monitoring.outages._PATIENCE_SECONDS", 0.5)
    database = Database(tmp_path)
    with database.embedded.in_use() as url, webhook() as (hook, posts):
        migrating.upgrade(database.engine)
        with running_service(url, tick_seconds=3_600) as service:
            study, closed = service.study(), service.study()
            for one in (study, closed):
                expect(one.post("/alerts", {"webhook_url": hook}), 200)
            expect(closed.change("close"), 200)
            watch = OutageWatch(service.runtime, Settings())
            watch.look()

            database.stop()
            watch.look()
            assert posts == []  # a restart is no news
            wait_for(lambda: watch.look() or posts)
            watch.look()
            database.start()
            wait_for(lambda: watch.look() or incidents_of(study))

            assert list(incidents_of(study)) == ["database_failed"]
            assert study.get("/monitoring")["unsent_alerts"] == []
    assert [json.loads(post)["study"] for post in posts] == [study.id]
