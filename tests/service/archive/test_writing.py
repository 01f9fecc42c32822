"""What goes into an archive, what stays out, and who may make one."""

import csv
import io
import json
import re
import subprocess
import zipfile

import numpy as np
import pytest

from app.cli.shared.terminal import CommandError
from app.service.access.callers import Forbidden
from app.service.archive import layout, rare_values, writing
from app.service.archive.rare_values import RarityCount
from app.store.audit.staff_actions import Actor
from app.trial.errors import Invalid
from tests.archives import archive_of, replayed, rows_of, sha256
from tests.commands import rebandit
from tests.harness import expect
from tests.service.archive.conftest import ERASED, EXCLUDED, NEVER_USED, PEOPLE, people_file
from tests.texting import PHONE, TEXTING, go, reply
from tests.visitor import Visitor

# The markers, the trials' years as a date has them, their zones, and the seed of other studies.
TELLING = re.compile(r"MARK[a-z]|20(27|31)-\d\d|(January|March),? .{0,4}20(27|31)|America|golden")


def telling_in(folder):
    texts = {path.name: path.read_text(encoding="utf-8") for path in folder.iterdir()}
    return {name: found[0] for name, text in texts.items() if (found := TELLING.search(text))}


def new_ids(marked):
    return {row["participant_id"]: row["archive_id"] for row in rows_of(marked.home / "key.csv")}


def test_no_id_date_zone_name_reason_or_seed_is_in_any_file(marked):
    hashes = marked.study.sql("SELECT sha256 FROM protocols WHERE study_id = :study")
    everything = b"".join(path.read_bytes() for path in marked.folder.iterdir()).decode()

    assert TELLING.search(str(marked.study.export()))
    assert telling_in(marked.folder) == {}
    assert not [row for row in hashes if row.sha256 in everything]
    assert "15:47" not in everything


def test_contacts_and_replies_stay_out_and_the_message_bank_stays_in(service, tmp_path):
    study = service.study(**TEXTING)
    study.enrol("MARKid", contact={"name": "MARKname", "phone": PHONE})
    go(study, 1, "11:30")
    reply(study, "MARKreply", "MARKid", reply_id="MARKreference")
    reply(study, "1", "MARKid")
    go(study, 2, "08:00")

    written = archive_of(service.runtime, study.id, tmp_path / "archive")

    everything = "".join(path.read_text() for path in (tmp_path / "archive").iterdir())
    assert telling_in(tmp_path / "archive") == {}
    assert PHONE[-7:] not in everything
    assert "Take the stairs." in everything
    assert "texts, questions and names" in written.risks[-1]
    assert replayed(tmp_path / "archive")[0] == []
    assert {row["start_weekday"] for row in rows_of(tmp_path / "archive/participants.csv")} == {""}


def test_the_decisions_are_the_exports_but_for_ids_order_and_times(marked):
    ids = new_ids(marked)
    dropped = ("date", "decided_at", "at", "participant_number")
    exported = [
        {name: cell for name, cell in row.items() if name not in dropped}
        | {"participant_id": ids[row["participant_id"]]}
        for row in marked.study.export()
    ]
    archived = rows_of(marked.folder / "decisions.csv")

    numbers = [int(row.pop("participant_number")) for row in archived]

    assert archived == sorted(exported, key=lambda row: row["participant_id"])
    assert numbers == sorted(numbers)
    assert list(ids.values()) != sorted(ids.values())


def test_every_column_of_the_export_is_kept_or_is_a_time(marked):
    protocols = [marked.study.service.runtime.study(marked.study.id).protocol]

    left_out = layout.all_export_columns(protocols).keys() - layout.decision_columns(protocols)

    assert left_out == {"date", "decided_at", "at"}


def test_the_excluded_have_records_only_if_a_policy_used_them_and_the_erased_have_none(marked):
    ids = new_ids(marked)
    listed, drawn, analysed = (
        {row["participant_id"] for row in rows_of(marked.folder / name)}
        for name in ("participants.csv", "draws.csv", "decisions.csv")
    )
    was_used = marked.study.sql(
        "SELECT FROM reward_uses WHERE study_id = :study AND participant_id = :who", who=EXCLUDED
    )

    assert was_used
    assert ids.keys() == set(PEOPLE) - {ERASED}
    assert listed == set(ids.values())
    assert drawn == listed - {ids[NEVER_USED]}
    assert analysed == drawn - {ids[EXCLUDED]}


def test_the_dictionary_has_every_column_and_the_readme_every_file(marked):
    entries = {(row["file"], row["column"]) for row in rows_of(marked.folder / "dictionary.csv")}
    readme = (marked.folder / "README.md").read_text()
    for name in {file for file, _ in entries if file.endswith(".csv")}:
        with (marked.folder / name).open(encoding="utf-8-sig") as file:
            headings = next(csv.reader(file))[: 3 if name == "baseline.csv" else None]
        assert {(name, heading) for heading in headings} <= entries
    names = {path.name for path in marked.folder.iterdir()} - {"README.md", "protocol-2.json"}

    assert {name for name in names if name.endswith(".csv")} <= {file for file, _ in entries}
    assert [name for name in names if f"`{name}`" not in readme] == []


def test_the_digest_is_printed_logged_and_that_of_the_checksums(marked):
    report = json.loads(marked.printed)
    logged = [
        row for row in marked.study.items("/actions?limit=1000") if row["action"] == "archive"
    ]

    checked = subprocess.run(
        ["sha256sum", "-c", "SHA256SUMS"], cwd=marked.folder, capture_output=True
    )

    assert checked.stdout.count(b": OK") == len(report["files"]) - 1
    assert report["digest"] == sha256(marked.folder / "SHA256SUMS") == logged[0]["subject"]
    assert logged[0]["reason"] == "MARKreason"
    assert (marked.home / "key.csv").stat().st_mode & 0o077 == 0
    assert any("MARKstranger" in note for note in report["notes"])
    assert any("not closed" in note for note in report["notes"])


def test_the_one_person_of_their_age_is_listed(marked):
    rows = {row["variable"]: row for row in json.loads(marked.printed)["identifiability"]}

    assert (rows["age"]["alone"], rows["age"]["under_five"]) == (1, 1)
    assert (rows["site"]["alone"], rows["site"]["alone_with_attributes"]) == (0, 1)
    assert rows["sbp@baseline"]["alone"] > 10
    assert rows["weekend"]["alone"] == 0


def test_rare_values_are_counted_as_by_hand_also_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(rare_values, "_MOST_AT_ONCE", 37)
    monkeypatch.setattr(rare_values, "_MOST_WAITING", 20)
    rng = np.random.default_rng(1)
    people = [(int(rng.integers(3)), (rng.geometric(0.15, 4) - 3).tolist()) for _ in range(60)]
    rarity = RarityCount(tmp_path)
    for number, (site, moods) in enumerate(people):
        kind = float if number % 2 else int
        rarity.add_person({"site": site}, {}, [{"mood": kind(mood)} for mood in moods])

    def below(size, with_site):
        return sum(
            any(
                sum(
                    mood in others and (not with_site or site == theirs)
                    for theirs, others in people
                )
                < size
                for mood in moods
            )
            for site, moods in people
        )

    *_, counted = rarity.results()

    assert counted.values == len({mood for _, moods in people for mood in moods})
    assert 0 < counted.alone == below(2, False)
    assert counted.under_five == below(5, False)
    assert counted.alone_with_attributes == below(2, True)
    assert counted.under_five_with_attributes == below(5, True)


def test_the_api_and_the_console_give_zips_with_other_ids_that_replay(marked, tmp_path):
    service = marked.study.service
    visitor = Visitor(service.url, service.key("auditor"))
    answers = [
        service.http.get(f"{marked.study.path}/archive.zip"),
        visitor.post(f"/studies/{marked.study.id}/export/archive"),
    ]
    visitor.http.close()
    ids = set(new_ids(marked).values())
    for answer in answers:
        (tmp_path / "archive.zip").write_bytes(answer.content)
        zipped = zipfile.ZipFile(io.BytesIO(answer.content))

        assert answer.headers["content-type"] == "application/zip"
        assert replayed(tmp_path / "archive.zip")[0] == []
        assert {entry.date_time[0] for entry in zipped.infolist()} == {1980}
        assert not [who for who in ids if who.encode() in zipped.read("participants.csv")]


def test_the_api_and_the_console_take_a_people_file_as_the_command_does(marked):
    service = marked.study.service
    content = people_file().encode()
    asked = {"outcome": "sbp@week_12", "columns": "controlled", "versus": "coin"}
    query = asked | {"controls": ["sbp@baseline", "sex"]}
    visitor = Visitor(service.url, service.key("auditor"))
    form = asked | {"controls": "sbp@baseline, sex", "csrf": visitor.csrf}
    path, upload = f"/studies/{marked.study.id}/export/archive", {"file": ("a.csv", content)}
    answers = [
        service.http.post(f"{marked.study.path}/archive.zip", params=query, content=content),
        visitor.http.post(path, data=form, files=upload),
    ]
    checked = visitor.http.post(path, data=form | {"check": "true"}, files=upload)
    refused = visitor.http.post(path, data=form | {"columns": "mrn"}, files=upload)
    visitor.http.close()

    for answer in answers:
        zipped = zipfile.ZipFile(io.BytesIO(answer.content))
        for name in ("analysis.R", "baseline.csv"):
            assert zipped.read(name) == (marked.folder / name).read_bytes()
    assert "MARKstranger" in checked.text
    assert "cannot go into an archive" in refused.text


def test_the_diagram_counts_those_whom_the_primary_analysis_has(marked):
    tables = marked.folder / "decisions.csv", "--people", marked.folder / "people.csv"
    options = "--arms", "--outcome", "sbp@week_12", "--controls", "sbp@baseline,sex", "--json"
    arms = json.loads(rebandit("analyze", *tables, *options).stdout)["arms"]
    boxes = rows_of(marked.folder / "consort.csv")

    def counts(label):
        return {row["arm"]: int(row["participants"]) for row in boxes if row["label"] == label}

    lacking = {arm["name"]: 1 for arm in arms if arm["without_control"]}
    assert counts("Analysed for primary outcome") == {a["name"]: a["participants"] for a in arms}
    assert counts("No value of a baseline covariate") == lacking != {}
    staged = json.loads(rebandit("analyze", *tables, *options, "--stage=später").stdout)["arms"]
    assert {f"In {arm['name']}": arm["participants"] for arm in staged} == {
        row["label"]: sum(counts(row["label"]).values())
        for row in boxes
        if row["label"].startswith("In ")
    }


def test_the_head_count_is_the_same_everywhere_and_a_test_phone_has_no_row(marked):
    sentence = "18 enrolled, of whom 15 included in the data for analysis, 2 excluded"
    report = json.loads(marked.printed)
    people = {row["variable"]: row["people"] for row in report["identifiability"]}

    assert list(report["participants"].values()) == [15, 2, 1, 1]
    assert sentence in (marked.folder / "README.md").read_text()
    assert sentence in replayed(marked.folder)[1].limits[0]
    assert rows_of(marked.folder / "consort.csv")[0]["participants"] == "18"
    assert len(rows_of(marked.folder / "participants.csv")) == 17
    assert (people["age"], people["sex"]) == (16, 15)


def test_the_methods_tell_of_corrections_and_of_those_who_were_learned_from(marked):
    methods = (marked.folder / "methods.txt").read_text()

    assert "At five points, the reward was corrected or retracted" in methods
    assert "later excluded and one participant who was later erased" in methods
    assert "its variances began again from their starting values" in methods


def test_blinded_staff_are_refused(marked, tmp_path):
    runtime = marked.study.service.runtime
    blinded = Actor("coordinator", is_blinded=True)

    with pytest.raises(Forbidden):
        writing.write_archive(runtime, blinded, runtime.study(marked.study.id), tmp_path, None)


def test_a_study_before_its_first_decision_is_archived_and_one_of_nobody_is_refused(
    study, tmp_path
):
    archive_of(study.service.runtime, study.id, tmp_path / "early")
    expect(study.staff("exclude"), 200)

    assert replayed(tmp_path / "early")[0] == []
    with pytest.raises(Invalid, match="no participants"):
        archive_of(study.service.runtime, study.id, tmp_path / "empty")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--out archive", "new or empty"),
        ("--out key.csv", "new or empty"),
        ("--out nowhere/new", "does not exist"),
        ("--out new --key new/key.csv", "outside the archive"),
        ("--out new --key key.csv", "it exists"),
        ("--out new --versus control", "one of 'adaptive', 'coin'"),
        ("--out new --columns sex", "need --people"),
        ("--out new --people redcap.csv", "name the people file"),
        ("--out new --people redcap.csv --controls sex", "need an outcome"),
        ("--out new --people redcap.csv --columns sbp", "name the event"),
        ("--out new --people redcap.csv --columns record_id", "participants' id"),
        ("--out new --people redcap.csv --columns seen_on --key k.csv", "dates"),
        ("--out new --people redcap.csv --columns mrn", "contact details"),
        ("--out new --people redcap.csv --columns comment", "free text"),
        ("--out new --people redcap.csv --outcome sex", "not a number"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(marked, monkeypatch, options, cause):
    monkeypatch.chdir(marked.home)
    before = sorted(marked.home.rglob("*"))

    with pytest.raises((CommandError, Invalid), match=cause):
        rebandit("archive", marked.study.id, *options.split(), database_url=marked.url)

    assert sorted(marked.home.rglob("*")) == before


def test_a_failure_on_the_way_leaves_no_half_archive_and_no_log_entry(
    marked, tmp_path, monkeypatch
):
    def disk_full(*_):
        raise OSError("no space left")

    monkeypatch.setattr(writing, "readme_of", disk_full)
    entries = marked.study.count("staff_actions")

    with pytest.raises(OSError, match="no space"):
        rebandit("archive", marked.study.id, "--out", tmp_path, database_url=marked.url)

    assert list(tmp_path.iterdir()) == []
    assert marked.study.count("staff_actions") == entries
