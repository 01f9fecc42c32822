from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import expect, failing_inserts, refusal
from tests.processes import error_line, output, run

ROSTER = "Id,Start Date,Timezone\n007,13/01/2027,america/new york\n=1+1,03/02/2027,\n"


def upload(study, content, headers=None, **options):
    path = study.path + "/participants/import"
    return study.service.http.post(path, content=content, params=options, headers=headers)


def test_a_dry_run_then_an_import_and_the_same_file_again(study):
    checked = expect(upload(study, ROSTER, dry_run=True), 200)
    assert (checked["new"], checked["enrolled"], study.count("participants")) == (2, 0, 1)

    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda _: expect(upload(study, ROSTER), 200), range(3)))

    assert sorted((a["enrolled"], len(a["tokens"])) for a in answers) == [(0, 0), (0, 0), (2, 2)]
    assert [(p["id"], p["start_date"], p["timezone"]) for p in study.items("/participants")][
        :2
    ] == [
        ("007", "2027-01-13", "America/New_York"),
        ("=1+1", "2027-02-03", "UTC"),
    ]
    token = max(answers, key=lambda answer: answer["enrolled"])["tokens"][0]["token"]
    refusal(study.post("/participants/007/reports", {}, token), 422, "invalid_input")


def test_tokens_come_as_a_file_that_runs_no_formula(study):
    lines = upload(study, ROSTER, {"Accept": "text/csv"}).text.splitlines()

    assert [line.partition(",")[0] for line in lines] == ["id", "007", "'=1+1"]


def test_every_problem_is_listed_and_nobody_is_enrolled(study):
    rows = [
        "a/b,2027-01-04,",
        ",2027-01-04,",
        "c,1999-01-04,",
        "d,2027-01-04,Mars",
        "007,2027-01-04,",
    ]
    rows += ["p1,2027-01-05,", *(f"x{n},soon," for n in range(20))]

    response = upload(study, ROSTER + "\n".join(rows))

    assert "; and 16 more; to import the rest (1)" in refusal(response, 422, "invalid_table")
    found = [(problem["row"], problem["column"]) for problem in response.json()["problems"]]
    columns = ["id", "id", "start_date", "timezone", "id", *["start_date"] * 21]
    assert found == list(enumerate(columns, start=4))
    assert study.count("participants") == 1


def test_an_unsettled_date_order_must_be_stated(study):
    roster = "id,start_date\na,03/04/2027"

    assert "2027-03-04 or 2027-04-03" in refusal(upload(study, roster), 422, "invalid_table")
    expect(upload(study, roster, date_order="dmy"), 200)
    assert study.get("/participants/a")["start_date"] == "2027-04-03"


@pytest.mark.parametrize(
    ("rows", "status", "code"), [(200_001, 422, "invalid_table"), (1_700_000, 413, "too_large")]
)
def test_limits(study, rows, status, code):
    refusal(upload(study, b"id,start_date\n" + b"a,2027-01-04\n" * rows), status, code)


def test_the_command_saves_the_tokens_or_enrols_nobody(start_service, database, tmp_path):
    study, roster, tokens = (
        start_service().study(),
        tmp_path / "roster.csv",
        tmp_path / "tokens.csv",
    )
    roster.write_text(ROSTER)

    def import_into(path):
        return run(
            "rebandit",
            "participants",
            "import",
            study.id,
            roster,
            "--tokens",
            path,
            database_url=database,
        )

    with failing_inserts(study.service, "keys"):
        refusal(upload(study, ROSTER), 503, "database_unavailable")
    assert "exists" in error_line(import_into(roster))
    assert study.count("participants") == 1
    assert "2 are newly enrolled" in output(import_into(tokens))
    assert (tokens.read_text().count("rbp_"), tokens.stat().st_mode & 0o777) == (2, 0o600)
