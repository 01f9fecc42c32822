"""Let a trial be changed through its staff log, and seal all that is stored so far."""

import hmac
import json
import re
from collections.abc import Iterable, Iterator
from datetime import date, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import op
from psycopg2.extras import execute_batch
from sqlalchemy.dialects.postgresql import JSONB

revision = "0004"
down_revision = "0003"

ID, TIME, JSON = sa.Text(collation="C"), sa.DateTime(timezone=True), JSONB(none_as_null=True)
STUDY_TIME = "On the study's clock."
SEAL = ("seal", sa.LargeBinary, "''", "A keyed hash of what cannot be recomputed.")
POSITION = ("log_position", sa.Integer, "0", "The length of the study's staff log at the time.")

# Name, type, the value for existing rows (None makes the column optional), comment.
NEW_COLUMNS: dict[str, list[tuple[str, Any, str | None, str | None]]] = {
    "studies": [
        ("status", sa.Text, "'active'", None),
        ("status_since", TIME, None, STUDY_TIME),
        ("protocol_version", sa.Integer, "1", "The version in force."),
        ("log_length", sa.Integer, "0", "How many entries it has in staff_actions."),
        ("log_seal", sa.LargeBinary, "''", "A keyed hash of log_length."),
        ("sealed_since", TIME, "now()", "Its creation, or its upgrade from release 0.1.0."),
        SEAL,
    ],
    "protocols": [("version", sa.Integer, "1", None), SEAL],
    "participants": [
        ("paused_until", sa.Date, None, "A pause is over once this local date begins."),
        ("excluded", sa.Boolean, "false", "Left out of learning, exports and rates."),
        ("erased", sa.Boolean, "false", None),
        ("plain_id", ID, "''", "Without case, outer spaces and leading zeros."),
        ("deliveries", sa.Integer, "0", "How many they have had."),
        ("deliveries_seal", sa.LargeBinary, "''", "A keyed hash of that count."),
        ("upgrade_seal", sa.LargeBinary, None, "For what 0.1.0 left unsealed in their decisions."),
        SEAL,
        POSITION,
    ],
    "reports": [POSITION],
    "decisions": [
        POSITION,
        ("protocol_version", sa.Integer, "1", None),
        ("unavailable_reason", sa.Text, None, "requested, study_paused, paused, or a limit's key."),
    ],
    "deliveries": [
        ("number", sa.Integer, "0", "Counts the participant's deliveries, from 1."),
        SEAL,
        POSITION,
    ],
    "policies": [
        ("restarted", sa.Boolean, "false", "It began from the protocol's hyperparameters."),
        SEAL,
        POSITION,
    ],
    "staff_actions": [
        ("number", sa.Integer, None, "Counts a study's entries, from 1."),
        ("changed_at", TIME, None, STUDY_TIME),
        ("before", JSON, None, "The settings that a change replaced."),
        ("after", JSON, None, "What it set, for the participant in `subject` or else the study."),
        ("details", JSON, None, None),
        ("seal", sa.LargeBinary, None, "NULL outside a study, where there is no seed to key it."),
    ],
}


def upgrade() -> None:
    for table, columns in NEW_COLUMNS.items():
        for name, kind, existing, comment in columns:
            default = sa.text(existing) if existing else None
            op.add_column(
                table,
                sa.Column(
                    name, kind, nullable=not existing, server_default=default, comment=comment
                ),
            )
            if existing:
                op.alter_column(table, name, server_default=None)
    script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
    op.get_bind().exec_driver_sql(script, execution_options={"no_parameters": True})

    for table in NEW_COLUMNS:
        op.execute(f"ALTER TABLE {table} DISABLE TRIGGER append_only")
    op.execute(
        "UPDATE decisions SET unavailable_reason = "
        "CASE WHEN requested_available THEN 'paused' ELSE 'requested' END WHERE NOT available"
    )
    for study_id, seed in op.get_bind().exec_driver_sql("SELECT id, seed FROM studies").all():
        Sealer(study_id, seed).seal_everything()
    for table in NEW_COLUMNS:
        op.execute(f"ALTER TABLE {table} ENABLE TRIGGER append_only")


class Sealer:
    """It repeats the service's formulas, so that no later change there can alter this migration."""

    def __init__(self, study_id: str, seed: str) -> None:
        self.study_id, self.seed = study_id, seed

    def seal_everything(self) -> None:
        self.update("staff_actions", "number, seal", "id", self.log_entries())
        self.update("deliveries", "number, seal", "id", self.deliveries())
        self.update("protocols", "seal", "version", self.protocols())
        self.update("policies", "seal", "version", self.policies())
        columns = "plain_id, deliveries, deliveries_seal, upgrade_seal, seal"
        self.update("participants", columns, "id", self.participants())
        ((*study, length),) = self.read(
            "SELECT id, clock, starts_at, created_at, sealed_since, "
            "(SELECT count(*) FROM staff_actions WHERE study_id = :study) "
            "FROM studies WHERE id = :study"
        )
        op.get_bind().exec_driver_sql(
            "UPDATE studies SET (log_length, log_seal, seal) = (%s, %s, %s) WHERE id = %s",
            (length, self.tally(None, length), self.seal(*study), self.study_id),
        )

    def log_entries(self) -> Iterator[tuple[object, ...]]:
        for key, number, *entry in self.read(
            "SELECT id, row_number() OVER (ORDER BY id), actor, key_id, action, subject, reason, "
            "recorded_at, changed_at, before, after, details "
            "FROM staff_actions WHERE study_id = :study"
        ):
            yield number, self.seal(number, *entry, self.tally(None, number - 1)), key

    def deliveries(self) -> Iterator[tuple[object, ...]]:
        for key, who, index, number, *event in self.read(
            "SELECT id, participant_id, index, "
            "row_number() OVER (PARTITION BY participant_id ORDER BY id), status, occurred_at, "
            "detail, received_at, log_position FROM deliveries WHERE study_id = :study"
        ):
            yield number, self.seal(who, index, number, *event, self.tally(who, number - 1)), key

    def protocols(self) -> Iterator[tuple[object, ...]]:
        query = "SELECT version, format, document FROM protocols WHERE study_id = :study"
        return ((self.seal(*row), row.version) for row in self.read(query))

    def policies(self) -> Iterator[tuple[object, ...]]:
        for row in self.read("SELECT * FROM policies WHERE study_id = :study"):
            seal = self.seal(
                *(row.version, row.job_id, row.rewards_used),
                (row.population_mean, row.population_covariance),
                (row.noise_variance, row.random_effects_covariance),
                json.loads(json.dumps(row.hyperparameter_fit), parse_int=float),
                *(row.restarted, row.software_version, row.published_at, row.log_position),
            )
            yield seal, row.version

    def participants(self) -> Iterator[tuple[object, ...]]:
        for who, *enrolment, deliveries, indices, versions, times in self.read(
            "SELECT id, enrolled_at, log_position, start_date, timezone, consent_start_date, "
            "consent_end_date, notification_times, status, status_since, paused_until, excluded, "
            "erased, (SELECT count(*) FROM deliveries "
            "         WHERE (study_id, participant_id) = (p.study_id, p.id)), decided.* "
            "FROM participants p, LATERAL ("
            "    SELECT array_agg(index), array_agg(software_version), array_agg(recorded_at) "
            "    FROM decisions WHERE (study_id, participant_id) = (p.study_id, p.id)"
            ") decided WHERE study_id = :study"
        ):
            plain_id = re.sub(r"(?<![0-9])0+(?=[0-9])", "", who.strip().casefold())
            stamps = indices and self.seal(who, sorted(zip(indices, versions, times, strict=True)))
            tally = self.tally(who, deliveries)
            yield plain_id, deliveries, tally, stamps, self.seal(who, *enrolment), who

    def read(self, query: str) -> Iterable[Any]:
        statement = sa.text(query).execution_options(yield_per=1_000)
        return op.get_bind().execute(statement, {"study": self.study_id})

    def update(
        self, table: str, columns: str, key: str, rows: Iterable[tuple[object, ...]]
    ) -> None:
        """Each row has the columns' values, and then the key's."""
        values = ", ".join(f"{column} = %s" for column in columns.split(", "))
        statement = f"UPDATE {table} SET {values} WHERE {key} = %s AND study_id = %s"
        pending = ((*row, self.study_id) for row in rows)
        while batch := list(islice(pending, 1_000)):
            execute_batch(op.get_bind().connection.cursor(), statement, batch, page_size=1_000)

    def tally(self, participant_id: str | None, count: int) -> bytes:
        return self.seal("tally", self.study_id, participant_id, count)

    def seal(self, *values: object) -> bytes:
        text = json.dumps(values, sort_keys=True, separators=(",", ":"), default=as_json)
        text = re.sub(r"-(?=0\.0[,}])", "", text)
        return hmac.digest(self.seed.encode(), text.encode(), "sha256")[:16]


def as_json(value: datetime | date | bytes) -> object:
    if isinstance(value, datetime):
        return value.timestamp()
    return value.isoformat() if isinstance(value, date) else value.hex()
