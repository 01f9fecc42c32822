import csv
import json
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from packaging.version import Version
from sqlalchemy import text

from app.tabular.writer import csv_line
from tests.harness import expect, refusal, running_service, wait_for
from tests.messy import DAYS, PEOPLE
from tests.processes import output, run
from tests.walking import WALKING, post_point

EXACT_FLOATS = (
    {} if Version(pd.__version__).release >= (3, 1) else {"float_precision": "round_trip"}
)


def test_an_export_is_whole_exact_and_ready_to_analyse(pilot_copy, tmp_path):
    path, plot = tmp_path / "pilot.csv", tmp_path / "effect.png"
    output(run("rebandit", "export", "pilot", "--out", path, database_url=pilot_copy))
    with running_service(pilot_copy) as service:
        assert service.http.get("/v1/studies/pilot/export.csv").content == path.read_bytes()
        stored = service.sql("SELECT * FROM audit.decision_trace ORDER BY participant_id, index")
        assert service.sql("SELECT count(*) FROM staff_actions WHERE action = 'export'") == [(2,)]

    table = pd.read_csv(path, **EXACT_FLOATS)
    decided, others = table[table.status == "decided"], table[table.status != "decided"]
    assert len(table) == len(PEOPLE) * 2 * DAYS
    assert set(others.status) == {"missed", "reported", "withdrawn"}
    assert not others[["available", "probability", "action"]].any(axis=None)
    for name in ("probability", "action", "available", "dosage"):
        assert list(decided[name]) == [getattr(row, name) for row in stored]
    assert list(decided.engaged) == [row.state["engaged"] for row in stored]
    assert list(decided.engineered_reward.dropna()) == [
        r.engineered_reward for r in stored if r.reward is not None
    ]
    assert "'=1+1" in set(table.participant_id)
    assert list(pd.read_csv(tmp_path / "pilot.dictionary.csv").column) == list(table.columns)

    result = json.loads(output(run("rebandit", "analyze", path, "--json")))
    assert result["rows_used"] == sum(row.available and row.reward is not None for row in stored)
    assert "too narrow" in result["warnings"][0]
    shown = output(run("rebandit", "analyze", path, "--moderators", "time_of_day", "--plot", plot))
    assert "time_of_day[morning]" in shown
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_exports_under_way_are_limited_and_give_their_places_back(start_service):
    study = start_service().study()
    started = "SELECT count(*) = 4 FROM staff_actions WHERE action = 'export'"

    def download():
        return study.service.http.get(study.path + "/export.csv")

    with ThreadPoolExecutor(4) as pool:
        with study.service.engine.begin() as db:
            db.execute(text("LOCK TABLE deliveries"))  # which every export reads
            held = [pool.submit(download) for _ in range(4)]
            wait_for(lambda: study.sql(started)[0][0])
            assert "exports" in refusal(download(), 429, "too_many_requests")
            expect(study.decide(1), 201)
        assert [one.result().status_code for one in held] == [200] * 4

    wait_for(lambda: download().status_code == 200)


def test_a_custom_state_never_takes_another_columns_name(service):
    names = {name: {"min": -1, "max": 1} for name in ("day", "@x")}
    terms = {"intercept": {"mean": 0, "sd": 1}}
    study = service.study(**WALKING | {"state": names, "baseline": terms, "advantage": terms})
    expect(post_point(study, "p1", 1, {"state": {"day": -0.5, "@x": 1}}), 201)

    first, *rest = csv.DictReader(service.http.get(study.path + "/export.csv").text.splitlines())

    assert (first["day"], first["state_day"], first["'@x"]) == ("1", "-0.5", "1.0")
    assert [row["status"] for row in rest] == ["pending"] * 4


@given(
    st.text(st.characters(exclude_characters="\0", codec="utf-8"), min_size=1),
    st.floats(allow_nan=False),
)
@pytest.mark.parametrize("prefix", ["", "=", "-", " @", "a;="])
def test_text_stays_text_and_numbers_stay_exact(prefix, text, number):
    ((cell, written),) = csv.reader([csv_line([prefix + text, number])])

    assert cell[0] not in " \t\r\n=+-@"
    assert (cell.removeprefix("'"), float(written)) == (prefix + text, number)
