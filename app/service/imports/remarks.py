"""The warnings and notes that come with an import."""

from app.service.imports.measurements import Measurements
from app.service.imports.options import ImportOptions
from app.service.imports.summing import Summing


def warnings_on(measurements: Measurements, summing: Summing, options: ImportOptions) -> list[str]:
    """Return a sentence for each sign that the import may not store what the user means."""
    counts = measurements.counts + summing.counts
    ranges = [
        keys.outcomes[options.outcome] if options.outcome else keys.reward
        for keys in summing.components.values()
    ]
    if any(allowed.min < 0 for allowed in ranges):
        counts["negative"] = 0
    if options.times != "local":
        counts["in_utc"] = 0
    counts["left_out"] = len(summing.problems.participants)
    counts["withdrawn"] = len(measurements.withdrawn)
    sentences = {
        "left_out": "Participants who are left out, since a row of theirs has a problem: {}.",
        "withdrawn": "Participants who are passed over, since they withdrew or were erased: {}.",
        "negative": "Rows with a negative value: {}. If that is a code for missing, state it.",
        "future_rows": "Rows that lie after the study's clock: {}. Check what their times mean.",
        "in_utc": "Rows that are not read as local, since they have an offset of their own: {}.",
        "unclear_rows": (
            "Rows whose local time happened twice, or never, by a change of clocks or of zone: {}. "
            f"The first is row {summing.first_unclear_row}. A file in UTC has no such doubt."
        ),
        "began_late": (
            "First windows that begin before the person's first row: {}. If the file was cut "
            "there, their sums are too low, and a file that begins earlier will correct them."
        ),
        "coarse": (
            "Participants whose rows are far apart for so short a window: {}. A row counts as a "
            "whole at its time, even if it is the total of a longer period."
        ),
        "clipped": "Sums outside the protocol's range, which count as its nearest end: {}.",
    }
    return [text.format(f"{counts[name]:,}") for name, text in sentences.items() if counts[name]]


def notes_on(measurements: Measurements, summing: Summing) -> list[str]:
    """Return sentences on how the file was read, and on the rows that were passed over."""
    counts = measurements.counts + summing.counts
    sentences = {
        "blank": "Rows without a value: {}.",
        "repeated_rows": "Rows that repeat another, and count only once: {}.",
        "without_at": "Points without `at`, whose window begins when the request arrived: {}.",
    }
    headings = measurements.headings
    return [
        f"The ids are from {headings['id']!r}, the times from {headings['time']!r}, and the values "
        f"from {headings['value']!r}.",
        *(text.format(f"{counts[name]:,}") for name, text in sentences.items() if counts[name]),
    ]
