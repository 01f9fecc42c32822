"""SQL for the rewards that count: each point's newest, unless that is a retraction."""

# A condition on a row `w` of `rewards`. Few rewards have corrections, and an index holds just
# those.
IN_FORCE = """w.reward IS NOT NULL AND NOT EXISTS (
    SELECT FROM rewards later WHERE later.revision > 0 AND later.revision > w.revision
    AND later.study_id = w.study_id AND later.participant_id = w.participant_id
    AND later.index = w.index
)"""
