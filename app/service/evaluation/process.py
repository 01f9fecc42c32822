"""The process in which the service carries out an evaluation, away from its decisions."""

import os
import sys
from contextlib import closing, suppress

from app.postgres.errors import DATABASE_FAILURES, describe
from app.service.evaluation.running import Stopped, carry_out
from app.service.runtime import Runtime
from app.service.studies.ending import end_when_input_closes
from app.settings import DATABASE_URL_VARIABLE


def _main() -> None:
    """Carry out the evaluation that the arguments name: by its study, its id and its workers."""
    study_id, evaluation_id, workers = sys.argv[1:4]
    end_when_input_closes()
    try:
        with closing(Runtime(os.environ[DATABASE_URL_VARIABLE])) as runtime, suppress(Stopped):
            carry_out(runtime, study_id, int(evaluation_id), int(workers), lambda *_: None)
    except DATABASE_FAILURES as error:
        sys.exit(f"error: the database failed: {describe(error)}")


if __name__ == "__main__":
    _main()
