"""Which decisions stand. One that was decided ahead may have been cancelled since."""

# Of the row `d` of `decisions`.
STANDS = """(d.assumed_report IS NULL OR NOT EXISTS (
    SELECT FROM audit.cancelled_points c
    WHERE (c.study_id, c.participant_id, c.index) = (d.study_id, d.participant_id, d.index) OFFSET 0
))"""
