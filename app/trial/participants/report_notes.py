"""What the sender of a report should know about its reward."""

from app.trial.participants.history import History
from app.trial.states.design import Report
from app.trial.wording import plain


def reward_notes(history: History, index: int, report: Report) -> list[str]:
    """Return a note if the reward in the report at `index` will not be used, and say why.

    Call it before the report is added to the history.
    """
    keys = history.keys_at(index)
    rewarded = history.previous(index)
    value = report.reward()
    # Every MiWaves report has a reward, so one in the first report is no mistake.
    if value is None or (rewarded < 1 and keys.design == "miwaves"):
        return []
    if history.protocol.schedule.component_of(index) in history.protocol.schedule.triggered:
        return ["An event's report rewards no decision. Use /decisions/{index}/reward."]
    if rewarded not in history.actions:
        return [
            f"The report's reward belongs to no decision, since point {rewarded} has none. It is "
            "not learned from. To reward an earlier decision, use /decisions/{index}/reward."
        ]
    stored = history.reward_of(rewarded)
    if stored is None and rewarded in history.retracted:
        return [
            f"The reward of point {rewarded} was retracted, so the report's is not used. Send a "
            "new one to /decisions/{index}/reward."
        ]
    if stored is not None and stored != keys.reward.clip(value):
        return [
            f"Point {rewarded} already has the reward {plain(stored)}. "
            f"It stands, and not {plain(value)}."
        ]
    return []
