"""Further checks on each finished trial, while its service and its database are still there.

Each takes the `Player`, and yields findings. `player.study.sql(...)` reads the database,
`player.study.service.engine` connects to it, and `player.command(...)` runs `rebandit`.
"""

from tests.generated.model.ledger import Finding
from tests.generated.player import STUDY


def verify_finds_no_mismatch(player):
    verified = player.command("verify", STUDY)
    if verified["status"]:
        yield Finding(7, "verify finds a mismatch", verified["body"])


FOR_EVERY_RELEASE = [verify_finds_no_mismatch]
# These may import `app`, and so are not run on a released commit's database.
FOR_THE_WORKING_TREE = []
