"""Which decisions stand. The draw of one that was decided ahead counts only if its plan says so."""

# Of the row `d` of `decisions`.
STANDS = """(d.origin <> 'ahead' OR (
    SELECT plan.unavailable_reason IS NULL FROM plans plan
    WHERE (plan.study_id, plan.participant_id, plan.index) = (d.study_id, d.participant_id, d.index)
    ORDER BY plan.number DESC LIMIT 1
))"""
