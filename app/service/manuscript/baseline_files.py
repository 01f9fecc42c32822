"""The baseline table as CSV, and as HTML that keeps its look when it is pasted into Word."""

from collections.abc import Sequence
from itertools import groupby
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from app.service.manuscript.baseline import Baseline
from app.tabular.writer import csv_line

_TITLE = "Baseline characteristics"
# Word keeps only the styles that are on the cells themselves.
_CELL = "padding: 2pt 8pt; font: 10pt Arial, sans-serif; vertical-align: top; "
_RULED = "border-top: 1pt solid black; border-bottom: 1pt solid black; font-weight: bold; "
_FIGURES = "text-align: right; white-space: nowrap; "


def baseline_csv(baseline: Baseline) -> str:
    """Return the table as CSV, with the numbers of participants in its first row."""
    rows: list[Sequence[object]] = [
        ["characteristic", "level", "statistic", *baseline.headings],
        ["Participants", "", "n", *baseline.participants],
        *([row.characteristic, row.label, row.statistic, *row.cells] for row in baseline.rows),
    ]
    return "".join(map(csv_line, rows))


def baseline_html(baseline: Baseline) -> str:
    """Return the table as a page that needs nothing else."""
    page = Element("html", lang="en")
    head = SubElement(page, "head")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "title").text = _TITLE
    body = SubElement(page, "body")
    SubElement(body, "p", style=_CELL + "font-weight: bold").text = _TITLE
    style = "border-collapse: collapse; border-bottom: 1pt solid black"
    table = SubElement(body, "table", style=style)
    sizes = zip(baseline.headings, baseline.participants, strict=True)
    headings = [f"{heading} (n\u00a0=\u00a0{size:,})" for heading, size in sizes]
    _add_row(SubElement(table, "thead"), "th", "Characteristic", headings, _RULED)
    rows = SubElement(table, "tbody")
    for characteristic, its_rows in groupby(baseline.rows, lambda row: row.characteristic):
        levels = list(its_rows)
        title = characteristic + ", n (%)" * (levels[0].statistic == "n (%)")
        _add_row(rows, "td", title, [""] * len(headings), "font-weight: bold; ")
        for row in levels:
            _add_row(rows, "td", row.label, row.cells, first_style="padding-left: 20pt")
    for footnote in baseline.footnotes:
        SubElement(body, "p", style=_CELL + "margin: 0").text = footnote
    indent(page)
    return f"<!doctype html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _add_row(
    section: Element, tag: str, first: str, cells: list[str], style: str = "", first_style: str = ""
) -> None:
    """Add a row with a label at the left, and figures at the right."""
    row = SubElement(section, "tr")
    SubElement(row, tag, style=f"{_CELL}{style}text-align: left; {first_style}").text = first
    for cell in cells:
        SubElement(row, tag, style=_CELL + style + _FIGURES).text = cell
