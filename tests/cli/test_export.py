import csv
import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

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


@pytest.fixture(scope="module")
def export(create_database, pilot_template, tmp_path_factory):
    """The pilot, exported once by the command and once by the route, and what was stored."""
    path = tmp_path_factory.mktemp("export") / "pilot.csv"
    with create_database(f"TEMPLATE {pilot_template}") as url:
        output(run("rebandit", "export", "pilot", "--out", path, database_url=url))
        with running_service(url) as service:
            return SimpleNamespace(
                path=path,
                downloaded=service.http.get("/v1/studies/pilot/export.csv").content,
                stored=service.sql(
                    "SELECT * FROM audit.decision_trace ORDER BY participant_id, index"
                ),
                logged=service.sql("SELECT count(*) FROM staff_actions WHERE action = 'export'"),
            )


@pytest.fixture
def table(export):
    return pd.read_csv(export.path, **EXACT_FLOATS)


def test_the_command_exports_the_same_bytes_as_the_route(export):
    assert export.downloaded == export.path.read_bytes()


def test_each_export_is_logged(export):
    assert export.logged == [(2,)]


def test_an_export_has_a_row_for_every_point_decided_or_not(table):
    others = table[table.status != "decided"]

    assert len(table) == len(PEOPLE) * 2 * DAYS
    assert set(others.status) == {"missed", "reported", "withdrawn"}
    assert not others[["available", "probability", "action"]].any(axis=None)


def test_an_export_holds_exactly_the_stored_values(export, table):
    decided, stored = table[table.status == "decided"], export.stored

    for name in ("probability", "action", "available", "dosage"):
        assert list(decided[name]) == [getattr(row, name) for row in stored]
    assert list(decided.engaged) == [row.state["engaged"] for row in stored]
    assert list(decided.engineered_reward.dropna()) == [
        r.engineered_reward for r in stored if r.reward is not None
    ]


def test_an_id_that_looks_like_a_formula_is_exported_as_text(table):
    assert "'=1+1" in set(table.participant_id)


def test_the_dictionary_lists_the_exports_columns(export, table):
    dictionary = pd.read_csv(export.path.with_name("pilot.dictionary.csv"))

    assert list(dictionary.column) == list(table.columns)


def test_analyze_takes_an_export_as_it_is(export):
    result = json.loads(output(run("rebandit", "analyze", export.path, "--json")))

    assert result["rows_used"] == sum(
        row.available and row.reward is not None for row in export.stored
    )
    assert "too narrow" in result["warnings"][0]


def test_analyze_shows_an_exports_effect_by_a_moderator(export, tmp_path):
    path, plot = export.path, tmp_path / "effect.png"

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
