"""The `study inbox` command."""

from zoneinfo import ZoneInfo

from app.cli.shared.database import DataDir, open_study, operator_as_admin
from app.cli.shared.options import StudyId
from app.cli.shared.terminal import print_table, printable
from app.postgres.paging import EVERYTHING
from app.service.dispatch.conversation import inbox


def list_inbox(study_id: StudyId, data_dir: DataDir = None) -> None:
    """List the replies that are for staff to read, the latest first."""
    with open_study(data_dir, study_id) as (runtime, study):
        replies = inbox(runtime, operator_as_admin(runtime), study, EVERYTHING).rows
    zone = ZoneInfo(study.protocol.timezone)
    print_table(
        [f"when, in {zone}", "from", "reply", "why it is here", "handled by"],
        [
            [
                f"{reply.received_at.astimezone(zone):%Y-%m-%d %H:%M}",
                reply.participant_id or reply.phone,
                printable(reply.text),
                reply.detail,
                reply.handled_by,
            ]
            for reply in replies
        ],
    )
