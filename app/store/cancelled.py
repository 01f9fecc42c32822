"""SQL for the decisions that count. One made ahead counts only if its latest plan says so."""

# A condition on a row `d` of `decisions`.
NOT_CANCELLED = """(d.origin <> 'ahead' OR (
    SELECT plan.unavailable_reason IS NULL FROM plans plan
    WHERE (plan.study_id, plan.participant_id, plan.index) = (d.study_id, d.participant_id, d.index)
    ORDER BY plan.number DESC LIMIT 1
))"""


def to_come(row: str) -> str:
    """Return the SQL condition that a point was decided ahead, stands, and lies in the future.

    `row` is the alias of a row with the point's study, participant and index.
    """
    return f"""coalesce((
    SELECT plan.unavailable_reason IS NULL AND plan.stage = 'open' AND plan.moment >= (
        SELECT coalesce(simulated_now, now()) FROM studies WHERE id = {row}.study_id
    )
    FROM plans plan WHERE (plan.study_id, plan.participant_id, plan.index)
        = ({row}.study_id, {row}.participant_id, {row}.index)
    ORDER BY plan.number DESC LIMIT 1
), false)"""


# A condition on a row `d` of `decisions`: the point can have an outcome by now.
HAS_COME = f"{NOT_CANCELLED} AND (d.origin <> 'ahead' OR NOT {to_come('d')})"
