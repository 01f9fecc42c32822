"""The roles that a trial's columns have, and the headings under which each is looked for."""

from collections.abc import Sequence
from typing import NamedTuple

from app.tabular.header import Column


class Roles(NamedTuple):
    """The heading of the column that has each role.

    A default, which is an export's heading, stands for the usual other headings too.
    """

    id: str = "participant_id"
    outcome: str = "reward"
    action: str = "action"
    probability: str = "probability"  # or a number, for all rows
    available: str | None = None  # None: a usual heading, or else every row is available
    # Which point a row is. None: a usual heading, if there is one.
    point: str | None = None  # or ROW_ORDER
    day: str | None = None
    time_of_day: str | None = None
    component: str | None = None  # not a heading: the component whose rows are read
    treated: str | None = None  # the action's value that means a message, if that is not 1


USUAL_HEADINGS = {
    "id": (
        "id", "user_id", "user", "participant", "subject", "subject_id", "record_id", "person_id",
        "pid", "participant_number",
    ),
    "outcome": ("outcome", "proximal_outcome", "y"),
    "action": ("treatment", "intervention", "trt", "send", "a"),
    "probability": ("rand_prob", "prob", "prob_a", "randomization_probability", "propensity"),
    "available": ("avail", "availability", "is_available"),
}  # fmt: skip
ROW_ORDER = "(rows)"  # in place of a heading: a person's rows are their points, in order
USUAL_TIMING_HEADINGS = {
    "point": ("index", "decision_point", "decision_index", "decision", "point", "time", "t"),
    "day": ("day", "study_day", "day_in_study"),
    "time_of_day": ("time_of_day", "time_slot", "slot"),
}
TIMING_HEADINGS = (
    *USUAL_TIMING_HEADINGS["point"],
    *USUAL_TIMING_HEADINGS["day"],
    "date",
    "week",
    "visit",
)
PARTICIPANT_NUMBER = "participant_number"
WRITTEN_ID = "--id as written"  # the name under which the ids are read again, with their spaces


def role_column(roles: Roles, role: str) -> Column:
    """Return the column to look for in a role such as "id", under its option's name."""
    heading = getattr(roles, role)
    option = f"--{role}"
    others: Sequence[str] = []
    if heading == getattr(Roles(), role):
        others = USUAL_HEADINGS[role]
    elif role == "outcome":
        others = [f"outcome_{heading}"]  # as an export calls a further outcome
    return Column(option, heading or role, others, option, identifies=role == "id")


def id_columns(roles: Roles) -> list[Column | str]:
    """Return the columns that `people_in` reads in addition to "--id"."""
    written = role_column(roles, "id")._replace(name=WRITTEN_ID)
    return [written, PARTICIPANT_NUMBER] if roles.id == Roles().id else [written]


def timing_column(role: str, heading: str) -> Column:
    """Return the column to look for in the role "point", "day" or "time_of_day"."""
    option = "--" + role.replace("_", "-")
    return Column(option, heading, option=option)
