"""The client that the docs show, through a network that loses answers and goes down."""

import random
import runpy
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from tests.faults.proxy import Proxy
from tests.harness import point
from tests.messy import assert_verifies
from tests.walking import EXAMPLES, example

pytestmark = pytest.mark.slow

Client = runpy.run_path(str(EXAMPLES / "client.py"))["Client"]
POINTS, TIMES = 40, ["morning", "evening"]


def test_it_loses_nothing_and_the_service_knows_what_was_shown(service, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    study = service.study(**example("brushing.toml") | {"timezone": "UTC"})
    rng, answered, lost = random.Random(3), {}, set()

    def restarted_app(proxy):
        address = f"{proxy.url}{study.path}/participants/p1"
        return Client(address, study.token, TIMES, str(tmp_path / "outbox"))

    with closing(Proxy([urlsplit(service.url).port])) as proxy:
        for index in range(1, POINTS + 1):
            study.go_to(index)
            fault = rng.choice(["none", "offline", "lost once", "lost for good"])
            client = restarted_app(proxy)
            with closing(client.outbox):
                proxy.down = fault == "offline"
                if fault.startswith("lost"):
                    assert client.flush()
                    proxy.lose_next_answer()
                wait = 5 if fault in ("none", "lost once") else 0
                answer = client.decide(
                    *point(index).values(), {"state": {"app_opened": 1}}, wait=wait
                )
                assert bool(answer) == bool(wait)
                lost |= {index} if fault == "lost for good" else set()
                if answer:
                    answered[index] = answer["action"]
                    proxy.down = rng.random() < 0.5
                    client.reward(index, 4 * index)
                    if answer["action"]:
                        client.delivered(index, "shown")
        proxy.down, client = False, restarted_app(proxy)
        with closing(client.outbox):
            assert client.flush()

    stored = (
        "SELECT index, action, reward, delivery FROM audit.decision_trace WHERE study_id = :study"
    )
    rows = {row.index: row for row in study.sql(stored)}
    assert study.count("reports") == POINTS > len(rows)
    assert rows.keys() == answered.keys() | lost
    assert proxy.lost_answers > len(lost) > 3
    assert {(rows[index].action, rows[index].delivery) for index in lost} == {
        (1, "failed"),
        (0, None),
    }
    for index, action in answered.items():
        assert rows[index][1:] == (action, 4 * index, "shown" if action else None)
    assert "repeated_refusals" not in {found["kind"] for found in study.items("/incidents")}
    assert_verifies(study)
