"""The warning that goes with an interval for an arm whose policy was learned.

Such an arm's people share one learned policy, and its luck is in no interval that treats them as
independent. An export cannot tell how large that luck is, so the interval is not corrected.
"""

from app.analysis.trial_file import TrialFile
from app.tabular.header import Column
from app.tabular.problems import quoted
from app.tabular.table import Table
from app.trial.protocol.policy_kinds import LEARNING_POLICIES

WHAT_THE_INTERVALS_MEAN = (
    "The intervals are for what its messages did in this trial. Another trial would learn another "
    "policy, so for what the algorithm does on average, they can be too narrow."
)
_POLICY = Column("--policy", "policy")


def policy_columns(file: TrialFile) -> list[Column]:
    """Return the column that says which points were learned. Only an export has one."""
    return [_POLICY] if file.is_export else []


def learned_arm_warnings(table: Table, arm_column: str, applies_column: str) -> list[str]:
    """Warn of the arms that learned in any component. Of a stage, only the points since count."""
    if _POLICY.name not in table.columns:
        return []
    arms = table.labels(arm_column)
    applies = table.numbers(applies_column) if applies_column in table.columns else [1] * len(arms)
    rows = zip(arms, table.labels(_POLICY.name), applies, strict=True)
    learned = {arm for arm, policy, counts in rows if policy in LEARNING_POLICIES and counts == 1}
    if not learned:
        return []
    names = " and ".join(map(quoted, sorted(learned)))
    return [f"A policy was learned in {names}. {WHAT_THE_INTERVALS_MEAN}"]
