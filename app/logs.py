"""Logs as JSON lines on standard error. They hold no key, seed, report or participant id."""

import json
import logging
import logging.config
import sys
import traceback
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


def info(logger: logging.Logger, message: str, **fields: object) -> None:
    """Write an INFO line with these fields straight to standard error.

    Every request logs one, so this skips the record and the handlers of `logger.info`.
    """
    if logger.isEnabledFor(logging.INFO):
        with suppress(OSError, ValueError):  # as in `logging`: a full disk must not fail a request
            sys.stderr.write(json.dumps(_entry("INFO", logger.name, message) | fields) + "\n")


def _entry(level: str, logger: str, message: str) -> dict[str, object]:
    """Return the fields that every log line has."""
    return {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "level": level,
        "logger": logger,
        "message": message,
        "request_id": request_id.get(),
    }


class JsonFormatter(logging.Formatter):
    """Formats a log record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        entry = _entry(record.levelname, record.name, record.getMessage().strip())
        if record.exc_info and record.exc_info[0]:
            # The exception's message is left out, since it may quote the data that caused it.
            entry["exception"] = record.exc_info[0].__name__
            frames = traceback.extract_tb(record.exc_info[2])
            entry["stack"] = [f"{frame.filename}:{frame.lineno} {frame.name}" for frame in frames]
        return json.dumps(entry)


def configuration(level: str = "INFO") -> dict[str, Any]:
    """Return the settings for `logging.config.dictConfig`, with the service's logs at `level`."""
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": f"{__name__}.JsonFormatter"}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {
            "app": {"level": level},
            "apscheduler": {"level": "ERROR"},  # a skipped tick is made up by the next
            "sqlalchemy.pool": {"level": "CRITICAL"},  # the request that it fails is logged
        },
    }


def configure() -> None:
    """Send this process's logs, and any uncaught exception, to standard error as JSON."""
    logging.config.dictConfig(configuration())
    sys.excepthook = lambda *error: logging.getLogger("app").error("crashed", exc_info=error)
