"""Hold a manuscript's flow against the `audit` views, for any trial."""

STANDINGS = (
    "completed", "in_follow_up", "study_closed", "consent_ended", "withdrawn", "opted_out",
    "excluded", "erased",
)  # fmt: skip
_ANALYSIS = (
    "analysed",
    "outcome_awaited",
    "outcome_missing",
    "control_missing",
    "excluded",
    "erased",
)
_VIEWED = """
SELECT count(*), count(*) FILTER (WHERE excluded),
       count(*) FILTER (WHERE phase IN ('withdrawn', 'opted out')),
       count(*) FILTER (WHERE NOT excluded AND participant_id IN (
           SELECT participant_id FROM audit.decision_trace
           WHERE study_id = :study AND reward IS NOT NULL
       ))
FROM audit.participants WHERE study_id = :study
"""


def miscounts(study, flow):
    """Each count that does not add up, or that the views have otherwise, with both values."""

    def total(*names):
        return sum(arm[name] for arm in flow["arms"] for name in names)

    everyone, excluded, left, rewarded = study.sql(_VIEWED)[0]
    pairs = [
        ("enrolled", total("allocated") + flow["always_excluded"], everyone),
        ("excluded", total("excluded", "erased") + flow["always_excluded"], excluded),
        ("left", total("withdrawn", "opted_out", "left_afterwards"), left),
        ("analysed", total("analysed"), rewarded),
    ]
    for arm in flow["arms"]:
        pairs.append(("follow-up", sum(arm[name] for name in STANDINGS), arm["allocated"]))
        pairs.append(("analysis", sum(arm[name] for name in _ANALYSIS), arm["allocated"]))
        for stage in arm["stages"].values():
            at_stage = (
                sum(stage["arms"].values()) + stage["not_qualified"] + stage["excluded_before"]
            )
            at_stage += stage["withdrawn_before"] + stage["outside_consent"]
            pairs.append(("stage", at_stage + stage["not_considered"], arm["allocated"]))
    return [pair for pair in pairs if pair[1] != pair[2]]
