"""Synthetic flows, with long and hostile names, for the diagram's tests."""

from random import Random

from app.service.manuscript.consort import diagram_of
from app.service.manuscript.consort_svg import consort_svg
from app.service.manuscript.flow import ArmFlow, Flow, StageFlow

NAMES = [
    "usual_care",
    '<script>alert(1)</script> & "more" ]]>',
    "W" * 48,
    "adaptive_messages_with_weekly_coaching_by_phone",
    "通常のケアと毎週の電話によるコーチングと服薬のリマインダー",
    "Überwachung größerer Änderungen Щ" + "Ж" * 15,
    "m@m%m" * 9,
    "🙂" * 20,
]
REASONS = ["Moved away", "a\x0bb\u202ec\uffff", "very " * 300]


def flow_of(arms, seed=0, most=100_000):
    rng = Random(seed)

    def arm_flow(place, name):
        standings = {
            standing: rng.randrange(most)
            for standing in ("completed", "in_follow_up", "opted_out", "excluded", "erased")
        }
        reasons = {reason: 1 + rng.randrange(most) for reason in REASONS[: rng.randrange(4)]}
        standings["withdrawn"] = sum(reasons.values())
        people = sum(standings.values())
        kept = people - standings["excluded"] - standings["erased"]
        stage = StageFlow(arms={"calls": people // 4, name: people // 3})
        stage.not_qualified = people - sum(stage.arms.values())
        return ArmFlow(
            arm=name,
            allocated=people,
            with_decision=kept,
            with_message=kept // 2,
            stages={"support": stage} if place % 2 == 0 else {},
            analysed=kept - kept // 5,
            outcome_missing=kept // 5,
            reasons={"withdrawn": reasons},
            **standings,
        )

    flows = [arm_flow(place, name) for place, name in enumerate(NAMES[:arms])]
    enrolled = sum(arm.allocated for arm in flows)
    is_screened = seed % 2 == 0
    return Flow(
        screened=enrolled + 30 if is_screened else None,
        not_enrolled={"Not meeting inclusion criteria": 21, NAMES[1]: 4} if is_screened else {},
        enrolled=enrolled,
        always_excluded=2,
        has_primary_outcome=True,
        arms=flows,
    )


def svg_of(arms, seed=0, most=100_000):
    return consort_svg(diagram_of(flow_of(arms, seed, most), is_rehearsal=False))
