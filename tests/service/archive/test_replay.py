"""An honest archive replays, and a forged one does not, though its checksums were made again."""

import json
import shutil
from random import Random

import pytest

from app.cli.shared.terminal import CommandError
from app.service.archive.verify import archive as verifying
from app.service.archive.verify.files import DamagedArchive
from tests.archives import archive_of, forging, make_checksums_again, replayed, rows_of, sha256
from tests.commands import rebandit
from tests.messy import opened
from tests.processes import run


def at_the_point_of(rows, record):
    point = record["participant_id"], record["index"]
    return [row for row in rows if (row["participant_id"], row["index"]) == point][-1]


def learned_draw(folder):
    """A decision whose probability came from a posterior, and whose reward was learned from."""
    return next(
        row
        for row in rows_of(folder / "decisions.csv")
        if row["advantage_mean"] and row["day"] == "3" and row["reward"] and row["action"] == "1"
        if row["component"] == "walk"
    )


def assert_found(folder, words):
    found, _ = replayed(folder)
    assert any(words in mismatch for mismatch in found), found


def test_it_replays_with_no_database_and_counts_what_it_cannot_show(marked):
    digest = json.loads(marked.printed)["digest"]
    rewards = rows_of(marked.folder / "rewards.csv")
    shown = [row for row in rows_of(marked.folder / "decisions.csv") if row["reward"]]
    unused = sum(not at_the_point_of(rewards, row)["first_policy_version"] for row in shown)

    printed = rebandit(
        *("verify", "--archive", marked.folder, "--digest", digest.upper(), "--json"),
        database_url="no database at all",
    )

    report = json.loads(printed.stdout)
    limits = " ".join(report["limits"])
    assert (report["mismatches"], report["digest"]) == (0, digest)
    assert report["checked"]["decisions"] == len(rows_of(marked.folder / "draws.csv"))
    assert report["checked"]["posteriors"] > 0
    assert f"no checked policy used: {unused} of {len(shown)}," in limits
    assert "erased since" in limits
    assert "Without the seed" in limits


def test_it_replays_a_participant_at_a_time_too(marked, monkeypatch):
    whole = replayed(marked.folder)[1].checked
    monkeypatch.setattr(verifying, "_ROWS_AT_ONCE", 1)

    found, findings = replayed(marked.folder)

    assert (found, findings.checked) == ([], whole)


def test_the_papers_design_with_late_reports_and_fallbacks_replays(pilot_copy, tmp_path):
    with opened(pilot_copy) as runtime:
        archive_of(runtime, "pilot", tmp_path / "archive")

    found, findings = replayed(tmp_path / "archive")

    assert found == []
    assert any("said to have failed" in limit for limit in findings.limits)


def test_files_that_are_only_written_anew_still_replay(copy):
    for name in ("decisions.csv", "draws.csv", "rewards.csv"):
        with forging(copy, name):
            pass

    assert replayed(copy)[0] == []


def test_a_reward_that_was_changed_in_every_file_is_found_by_the_posterior(copy):
    point = learned_draw(copy)
    for name in ("decisions.csv", "rewards.csv"):
        with forging(copy, name) as rows:
            columns = ("reward", "reward_sent", "engineered_reward")
            at_the_point_of(rows, point).update(dict.fromkeys(columns, "5.005"))

    assert_found(copy, "population_mean")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"action": "0"}, "action: stored 0"),
        ({"probability": "0.999"}, "probability: stored 0.999"),
    ],
)
def test_a_decision_that_was_changed_in_every_file_is_found(copy, changes, words):
    point = learned_draw(copy)
    for name in ("decisions.csv", "draws.csv"):
        with forging(copy, name) as rows:
            at_the_point_of(rows, point).update(changes)

    assert_found(copy, words)


@pytest.mark.parametrize(
    ("state", "words"), [("mood", "population_mean"), ("lately", "lately: "), ("age", "age: ")]
)
def test_a_state_that_was_changed_in_every_file_is_found(copy, state, words):
    point = learned_draw(copy)
    with forging(copy, "decisions.csv") as rows:
        at_the_point_of(rows, point)[state] = "0.55"
    with forging(copy, "draws.csv") as rows:
        row = at_the_point_of(rows, point)
        row["state"] = json.dumps(json.loads(row["state"]) | {state: 0.55})

    assert_found(copy, words)


def test_a_changed_level_is_found(copy):
    with forging(copy, "draws.csv") as rows:
        row = at_the_point_of(rows, learned_draw(copy))
        levels = json.loads(row["levels"])
        levels["tone"]["level"] = {"warm": "plain", "plain": "warm"}[levels["tone"]["level"]]
        row["levels"] = json.dumps(levels)

    assert_found(copy, "levels")


def test_a_changed_protocol_is_found_also_if_the_manifest_was_mended(copy):
    path = copy / "protocol-1.json"
    keys = json.loads(path.read_text())
    keys["arms"]["coin"]["fixed_probability"] = 0.41
    path.write_text(json.dumps(keys))
    make_checksums_again(copy)
    assert_found(copy, "protocol-1.json")
    manifest = json.loads((copy / "archive.json").read_text())
    manifest["protocols"][0]["sha256"] = sha256(path)
    (copy / "archive.json").write_text(json.dumps(manifest))
    make_checksums_again(copy)

    assert_found(copy, "probability: stored 0.4, recomputed 0.41")


@pytest.mark.parametrize("name", ["decisions", "draws", "rewards", "participants", "exclusions"])
def test_a_dropped_row_is_found(copy, name):
    with forging(copy, f"{name}.csv") as rows:
        rows.pop()

    assert replayed(copy)[0]


def test_a_participant_who_was_dropped_from_every_file_is_found(copy):
    who = learned_draw(copy)["participant_id"]
    for name in ("decisions", "draws", "rewards", "participants"):
        with forging(copy, f"{name}.csv") as rows:
            rows[:] = [row for row in rows if row["participant_id"] != who]

    assert_found(copy, "participants_used")


def test_only_the_digest_shows_a_change_to_a_reward_that_no_policy_used(marked, copy):
    point = next(
        row
        for row in rows_of(copy / "decisions.csv")
        if row["day"] == "4" and row["reward"] and row["time_of_day"] == "evening"
    )
    for name in ("decisions.csv", "rewards.csv"):
        with forging(copy, name) as rows:
            columns = ("reward", "reward_sent", "engineered_reward")
            at_the_point_of(rows, point).update(dict.fromkeys(columns, "5.005"))

    assert replayed(copy)[0] == []
    assert replayed(copy, json.loads(marked.printed)["digest"])[0] == [
        "digest: it is not the one given, so some file has changed"
    ]


def other_than(cell, rng):
    try:
        return rng.choice([repr(float(cell) + 0.01), repr(float(cell) + 1), "", "x"])
    except ValueError:
        return rng.choice(["1", "x"])


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 60))]
)
def test_a_random_cell_of_the_records_cannot_be_changed(copy, seed):
    rng = Random(seed)
    analysed = {row["participant_id"] for row in rows_of(copy / "decisions.csv")}
    with forging(copy, rng.choice(["draws.csv", "rewards.csv"])) as rows:
        row = rng.choice([row for row in rows if row["participant_id"] in analysed])
        # A draw can move on its side of the probability, and a reward's cost be the same under
        # another version. Only a budget reads `points_left`.
        unpinned = {"draw", "protocol_version", "points_left", "reward_sent"}
        column = rng.choice(sorted(row.keys() - unpinned))
        row[column] = other_than(row[column], rng)

    try:
        found, _ = replayed(copy)
    except DamagedArchive as refusal:
        found = [refusal.detail]

    assert found, (column, row)


def with_semicolons(content):
    return b"\xef\xbb\xbf" + content.replace(b",", b";").replace(b"\n", b"\r\n")


def backwards(content):
    heading, *lines = content.splitlines(keepends=True)
    return b"".join([heading, *reversed(lines)])


@pytest.mark.parametrize(
    ("name", "damage", "covered", "cause"),
    [
        ("decisions.csv", with_semicolons, False, "decisions.csv: it was saved again"),
        ("draws.csv", lambda text: text.replace(b"\n", b"\r\n"), False, "line ends"),
        ("decisions.csv", with_semicolons, True, "headings differ"),
        ("decisions.csv", lambda text: text.decode().encode("cp1252"), True, "not UTF-8"),
        ("decisions.csv", backwards, True, "was it sorted"),
        ("participants.csv", backwards, True, "was it sorted"),
        ("rewards.csv", lambda text: text + b"p,1", True, "has 2 cells"),
        ("policies.jsonl", lambda text: text[:-50], True, "policies.jsonl, line"),
        ("policies.jsonl", lambda text: text.partition(b"\n")[2], True, "version is missing"),
        ("protocol-2.json", lambda _: b"[]", True, "protocol-2.json: "),
        ("archive.json", lambda _: b'{"format": 2}', True, "a later release"),
        ("draws.csv", None, False, "it is missing"),
        ("draws.csv", None, True, "does not list it"),
        ("SHA256SUMS", None, False, "not an archive"),
        ("SHA256SUMS", lambda _: b"0" * 64 + b"  ../key.csv", False, "line 1 is not"),
    ],
)
def test_a_damaged_file_is_named(copy, name, damage, covered, cause):
    if damage:
        (copy / name).write_bytes(damage((copy / name).read_bytes()))
    else:
        (copy / name).unlink()
    if covered:
        make_checksums_again(copy)

    with pytest.raises(DamagedArchive, match=cause):
        replayed(copy)


def test_a_zip_of_the_folder_replays_and_half_of_one_is_refused(copy, tmp_path):
    (copy / "paper.pdf").touch()
    zipped = tmp_path / shutil.make_archive(tmp_path / "whole", "zip", tmp_path, "copy")
    (tmp_path / "half.zip").write_bytes(zipped.read_bytes()[:5_000])

    found, findings = replayed(zipped)

    assert found == []
    assert "its folder 'copy'" in findings.limits[0]
    assert "paper.pdf" in findings.limits[1]
    with pytest.raises(DamagedArchive, match="nor a whole zip"):
        replayed(tmp_path / "half.zip")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("pilot --archive .", "neither a STUDY"),
        ("pilot --digest 00", "needs --archive"),
        ("--archive . --digest 00", "64 digits"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, cause):
    with pytest.raises(CommandError, match=cause):
        rebandit("verify", *options.split())


def test_the_command_fails_on_a_changed_file(copy):
    (copy / "analysis.R").write_text("quit()")

    finished = run("rebandit", "verify", "--archive", copy)

    assert finished.returncode == 1
    assert "analysis.R: it does not have the checksum" in finished.stdout
    assert "1 stored value does not match" in finished.stderr


def test_an_archive_in_a_subfolder_does_not_vouch_for_the_files_beside_it(copy, tmp_path):
    (tmp_path / "notes.txt").touch()
    assert "not checked: ['notes.txt']" in replayed(tmp_path)[1].limits[1]
    shutil.copy(copy / "decisions.csv", tmp_path)

    with pytest.raises(DamagedArchive, match=r"has decisions\.csv but no SHA256SUMS"):
        replayed(tmp_path)
