"""Send a study's due texts, several at a time, with no transaction open while a channel works."""

import logging
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial

from app.postgres.errors import DATABASE_FAILURES, describe
from app.service.channels import SendResult
from app.service.dispatch.attempts import Attempt, begin_attempt, put_off, record_result
from app.service.dispatch.isolating import isolated
from app.service.runtime import Runtime, Study
from app.settings import Settings
from app.store.dispatch import outbox
from app.store.participants import ParticipantKey

logger = logging.getLogger(__name__)

_AT_ONCE = 16
_PER_READ = 200
_LOOK_AGAIN_SECONDS = 1  # while only slow attempts are under way
_TRIES_TO_RECORD = 3

_UnderWay = dict[Future[SendResult], Attempt]


def send_due(
    runtime: Runtime, settings: Settings, study: Study, goes_on: Callable[[], bool]
) -> int:
    """Deal with each due text, for as long as `goes_on` says, and return how many there were.

    Only the calling thread uses the database, so a slow channel takes no connection.
    """
    handled = 0
    under_way: _UnderWay = {}
    with ThreadPoolExecutor(_AT_ONCE, thread_name_prefix="channel") as threads:
        try:
            while goes_on():
                with runtime.requests.connect() as db:
                    due = outbox.due(db, study.id, runtime.study_time(db, study), _PER_READ)
                handled_before = handled
                for participant_id in due:
                    # A thread must be free first, so that no wait follows the check for a stop.
                    _record_finished(runtime, under_way, None if len(under_way) >= _AT_ONCE else 0)
                    if not goes_on():
                        return handled
                    key = ParticipantKey(study.id, participant_id)
                    begin = partial(begin_attempt, runtime, settings, key)
                    attempt = isolated(runtime, key, begin, put_off)
                    handled += bool(attempt)
                    if isinstance(attempt, Attempt):
                        under_way[threads.submit(attempt.channel.send, attempt.outgoing)] = attempt
                if handled == handled_before:
                    if not under_way:
                        break
                    _record_finished(runtime, under_way, _LOOK_AGAIN_SECONDS)
        finally:
            while under_way:
                _record_finished(runtime, under_way, None)
    return handled


def _record_finished(runtime: Runtime, under_way: _UnderWay, seconds: float | None) -> None:
    """Wait so long for an attempt to end, or with None until one does, and store all results.

    A result that cannot be stored is as if the instance had crashed.
    """
    finished, _ = wait(under_way, seconds, FIRST_COMPLETED)
    for future in finished:
        attempt = under_way.pop(future)
        for _try in range(_TRIES_TO_RECORD):
            try:
                record_result(runtime, attempt, future.result())
                break
            except DATABASE_FAILURES as error:
                study_id = attempt.before.study_id
                logger.error(
                    "study %r: cannot store a send's result: %s", study_id, describe(error)
                )
