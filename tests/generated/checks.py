"""Further checks on each finished trial, while its service and its database are still there.

Each takes the `Player`, and yields findings. `player.study.sql(...)` reads the database,
`player.study.service.engine` connects to it, and `player.command(...)` runs `rebandit`.
"""

from tempfile import TemporaryDirectory

from tests.generated.model.ledger import Finding
from tests.generated.player import STUDY
from tests.service.manuscript.counts import miscounts
from tests.statuses import disagreements, statuses


def verify_finds_no_mismatch(player):
    verified = player.command("verify", STUDY)
    if verified["status"]:
        yield Finding(7, "verify finds a mismatch", verified["body"])


def the_view_follows_point_status(player):
    if found := disagreements(*statuses(player.study.service.engine, STUDY)):
        yield Finding(7, "audit.points differs from point_status", str(found))


def the_manuscript_counts_as_the_views_do(player):
    service = player.study.service
    written = service.http.get(f"{player.study.path}/manuscript")
    if written.status_code != 200:
        yield Finding(7, "the manuscript cannot be written", written.text)
    elif found := miscounts(player.study, written.json()["flow"]):
        yield Finding(7, "the CONSORT diagram differs from the views", str(found))


def the_archive_replays(player):
    with TemporaryDirectory() as folder:
        written = player.command("archive", STUDY, "--out", folder)
        if "no participants to archive" in written["body"]:
            return
        result = written if written["status"] else player.command("verify", "--archive", folder)
    if result["status"]:
        yield Finding(7, "the archive does not replay", result["body"])


FOR_EVERY_RELEASE = [verify_finds_no_mismatch]
# These may import `app`, and so are not run on a released commit's database.
FOR_THE_WORKING_TREE = [
    the_manuscript_counts_as_the_views_do,
    the_view_follows_point_status,
    the_archive_replays,
]
