"""SQL for the decisions that count. One made ahead counts only if its latest plan says so."""

# A condition on a row `d` of `decisions`.
NOT_CANCELLED = """(d.origin <> 'ahead' OR (
    SELECT plan.unavailable_reason IS NULL FROM plans plan
    WHERE (plan.study_id, plan.participant_id, plan.index) = (d.study_id, d.participant_id, d.index)
    ORDER BY plan.number DESC LIMIT 1
))"""
