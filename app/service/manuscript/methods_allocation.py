"""The methods' sentences on how people came to their arms, at enrolment and in each stage."""

from collections.abc import Iterator, Mapping

from app.service.manuscript.methods_rules import stage_arm_sentences
from app.service.manuscript.prose import counted, listed, named, quoted
from app.service.manuscript.record import TrialRecord
from app.trial.assignment.arms import block_multiples
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import RecentRewards, SuppliedState
from app.trial.wording import plain, words

_CONCEALMENT = (
    "The service generated the sequence from the study's secret seed. It drew each arm only as the "
    "enrolment was recorded, and never displayed a coming allocation."
)


def allocation_sentences(record: TrialRecord) -> Iterator[str]:
    """Yield the sentences on the first arms. They claim no draw that the service did not make."""
    protocol = record.protocol
    if not protocol.arms:
        return
    not_drawn = sum(arm.not_randomised for arm in record.flow.arms)
    if not_drawn and not_drawn == record.flow.enrolled:
        yield f"Participants were enrolled in {named('arm', protocol.arms)}."
        yield "No arm was drawn by the service under concealment."
        yield "[Say how the arms were allocated.]"
        return
    shares = protocol.open_shares()
    if len(shares) == 1:
        yield f"At first, all participants were allocated to {named('arm', shares)}."
    else:
        strata = [words(f"{name} ({protocol.attributes[name]})") for name in protocol.stratify_by]
        stratified = f"stratified by {listed(strata)}" if strata else "without stratification"
        ratio = allocation_ratio(shares)
        yield f"At enrolment, participants were randomised {ratio}, {stratified}."
    if any(len(version.open_shares()) > 1 for version in record.versions):
        yield _CONCEALMENT
    if not_drawn:
        yield (
            f"For {counted(not_drawn, 'participant')}, the arm was not concealed in this way: it "
            "was supplied at enrolment, or could be seen before they were included."
        )


def allocation_ratio(shares: Mapping[str, int]) -> str:
    """Write the arms, their ratio and the blocks, in words that can follow "randomised"."""
    arms = listed(map(quoted, shares), "or")
    if len(shares) == 1:
        return f"only to {arms}"
    smallest = sum(shares.values())
    sizes = listed((str(smallest * multiple) for multiple in block_multiples(smallest)), "or")
    ratio = ":".join(map(str, shares.values()))
    return f"to {arms} in the ratio {ratio}, in permuted blocks of random size ({sizes})"


def stage_sentences(protocol: Protocol, name: str) -> Iterator[str]:
    """Yield the sentences on who was randomised in a stage, when, and to what."""
    stage = protocol.stages[name]
    moment = f"at the start of day {stage.day}" if stage.day else "when the study team asked for it"
    who = f"participants in {named('arm', stage.among)}" if stage.among else "participants"
    conditions = [
        f"whose latest value of {quoted(state)} was {needed}"
        for state, needed in stage.when.items()
    ]
    who = " ".join([who, listed(conditions)] if conditions else [who])
    has_several_arms = len(stage.among or protocol.arms) > 1
    strata = [*["first arm"] * has_several_arms, *map(words, protocol.stratify_by)]
    stratified = f", stratified by {listed(strata)}" if strata else ""
    yield (
        f"In {named('stage', [name])}, {moment}, {who} were randomised "
        f"{allocation_ratio(protocol.open_shares(name))}{stratified}."
    )
    defaults = {
        state: words(plain(rule.default))
        for state in stage.when
        if isinstance(rule := protocol.state[state], SuppliedState | RecentRewards)
        and rule.default is not None
    }
    unknown = ", or if a value was not known" if stage.when.keys() - defaults.keys() else ""
    yield f"They were not randomised if they had withdrawn or were outside their consent{unknown}."
    for state, default in defaults.items():
        yield f"Where nothing had been recorded for it, {quoted(state)} counted as {default}."
    for arm in stage.arms:
        yield from stage_arm_sentences(protocol, name, arm)
