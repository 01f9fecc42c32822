"""Draw the CONSORT diagram with plain shapes and text, which any program that reads SVG shows."""

import unicodedata
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from app.service.manuscript.consort import Box, Diagram

# In the drawing's units, which are pixels.
_FONT_SIZE = 13
_LINE = 17
_PADDING = 9
_INDENT = 12
_GAP = 18  # between the arms
_ARROW = 30  # between the bands
_MARGIN = 8
_LABEL_WIDTH = 26
_LEFT = _MARGIN + _LABEL_WIDTH + _GAP
_LEAST_BAND = 78  # the height that a band's title needs
_TOP_WIDTH = 250
_NO_BREAK = "\u00a0"
# In ems, and no less than Arial's, since SVG cannot wrap text and we cannot measure it.
_WIDTHS = {
    **dict.fromkeys(f" {_NO_BREAK}ijlft.,:;!'|I", 0.29),
    **dict.fromkeys("r()-[]“”", 0.36),
    **dict.fromkeys("abcdeghknopqsuvxyz0123456789", 0.56),
    **dict.fromkeys("ABCDEFGHJKLNOPQRSTUVXYZw=<>&", 0.78),
}
_OTHER_WIDTH = 1.03
_SYMBOL_WIDTH = 1.4
_BOLD = 1.1


class _Line(NamedTuple):
    """One line of a box, after wrapping."""

    text: str
    depth: int
    is_bold: bool
    has_bullet: bool


def consort_svg(diagram: Diagram) -> str:
    """Return the diagram as an SVG document."""
    arms = len(diagram.bands[0].boxes)
    column = 340 if arms <= 2 else 250 if arms <= 4 else 200
    arms_width = arms * (column + _GAP) - _GAP
    middle = _LEFT + arms_width / 2
    centres = [_LEFT + column / 2 + place * (column + _GAP) for place in range(arms)]
    right: float = _LEFT + arms_width
    if diagram.screened:
        right = max(right, middle + _ARROW + _TOP_WIDTH)

    canvas = _Canvas()
    bottom = _draw_enrolment(canvas, diagram, middle)
    fork = bottom + _ARROW / 2
    canvas.line(middle, bottom, middle, fork)
    canvas.line(centres[0], fork, centres[-1], fork)
    ends = [fork] * arms  # where each arm's next arrow begins
    bottom = fork
    for band in diagram.bands:
        top = bottom + _ARROW
        wrapped = [_wrapped_box(box, column) for box in band.boxes]
        bottom = top + max(_LEAST_BAND, *map(_height_of, wrapped))
        canvas.band_title(band.title, top, bottom)
        for place, lines in enumerate(wrapped):
            if lines:
                canvas.arrow_down(centres[place], ends[place], top)
                canvas.box(lines, centres[place] - column / 2, top, column, bottom - top)
                ends[place] = bottom
    bottom += _PADDING
    for footnote in diagram.footnotes:
        for line in _wrapped(footnote, right - _LEFT):
            bottom += _LINE
            canvas.text(line, _LEFT, bottom)
    return canvas.document(right + _MARGIN, bottom + _MARGIN)


def _draw_enrolment(canvas: "_Canvas", diagram: Diagram, middle: float) -> float:
    """Draw the boxes above the arms, and return where they end."""
    top: float = _MARGIN
    left = middle - _TOP_WIDTH / 2
    if diagram.screened:
        below = canvas.fitted_box(diagram.screened, left, top)
        beside = below + _GAP
        end = canvas.fitted_box(diagram.not_enrolled, middle + _ARROW, beside)
        canvas.arrow_right(middle, middle + _ARROW, (beside + end) / 2)
        top = end + _GAP
        canvas.arrow_down(middle, below, top)
    else:
        top += max(0, _LEAST_BAND - _height_of(_wrapped_box(diagram.enrolled, _TOP_WIDTH)))
    bottom = canvas.fitted_box(diagram.enrolled, left, top)
    canvas.band_title("Enrolment", _MARGIN, bottom)
    return bottom


class _Canvas:
    """An SVG document that is being drawn. It has no markers and no styles, which Word drops."""

    def __init__(self) -> None:
        self._root = Element("svg", xmlns="http://www.w3.org/2000/svg", role="img")
        SubElement(self._root, "title").text = "Flow of participants through the trial"
        self._background = self._add("rect", fill="#ffffff")

    def document(self, width: float, height: float) -> str:
        """Return the finished document, with this size."""
        size = {"width": f"{width:g}", "height": f"{height:g}"}
        self._background.attrib |= size
        self._root.attrib |= size | {
            "viewBox": f"0 0 {width:g} {height:g}",
            "font-family": "Arial, Helvetica, sans-serif",
            "font-size": str(_FONT_SIZE),
        }
        indent(self._root)
        return tostring(self._root, encoding="unicode") + "\n"

    def text(self, text: str, x: float, y: float, **more: str) -> None:
        """Write one line, whose baseline begins at this point."""
        self._add("text", x=x, y=y, **more).text = text

    def line(self, x1: float, y1: float, x2: float, y2: float) -> None:
        """Draw a straight line."""
        self._add("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke="#000000")

    def arrow_down(self, x: float, top: float, tip: float) -> None:
        """Draw an arrow that points down."""
        self.line(x, top, x, tip - 7)
        self._add("polygon", points=f"{x - 4:g},{tip - 8:g} {x + 4:g},{tip - 8:g} {x:g},{tip:g}")

    def arrow_right(self, left: float, tip: float, y: float) -> None:
        """Draw an arrow that points right."""
        self.line(left, y, tip - 7, y)
        self._add("polygon", points=f"{tip - 8:g},{y - 4:g} {tip - 8:g},{y + 4:g} {tip:g},{y:g}")

    def band_title(self, title: str, top: float, bottom: float) -> None:
        """Draw a band's title, upright at the left edge."""
        self._add("rect", x=_MARGIN, y=top, width=_LABEL_WIDTH, height=bottom - top, fill="#dbe6f3")
        x, y = _MARGIN + _LINE, (top + bottom) / 2
        turned = f"rotate(-90 {x:g} {y:g})"
        self.text(title, x, y, transform=turned, text_anchor="middle", font_weight="bold")

    def box(self, lines: list[_Line], left: float, top: float, width: float, height: float) -> None:
        """Draw a box with these lines."""
        self._add("rect", x=left, y=top, width=width, height=height, fill="none", stroke="#000000")
        for number, line in enumerate(lines):
            x = left + _PADDING + line.depth * _INDENT
            y = top + _PADDING + _FONT_SIZE + number * _LINE
            if line.has_bullet:
                self.text("•" if line.depth == 1 else "–", x - _INDENT + 1, y)
            self.text(line.text, x, y, font_weight="bold" if line.is_bold else "normal")

    def fitted_box(self, box: Box, left: float, top: float) -> float:
        """Draw one of the top boxes as high as its text needs, and return where it ends."""
        lines = _wrapped_box(box, _TOP_WIDTH)
        self.box(lines, left, top, _TOP_WIDTH, _height_of(lines))
        return top + _height_of(lines)

    def _add(self, tag: str, **attributes: float | str) -> Element:
        """Add a shape. An underscore in an attribute's name stands for a hyphen."""
        written = {
            name.replace("_", "-"): value if isinstance(value, str) else f"{value:g}"
            for name, value in attributes.items()
        }
        return SubElement(self._root, tag, written)


def _height_of(lines: list[_Line]) -> float:
    """Return the height of a box with these lines."""
    return len(lines) * _LINE + 2 * _PADDING


def _wrapped_box(box: Box, width: float) -> list[_Line]:
    """Return the lines of a box of this width. The counts that are part of no other are bold."""
    lines = []
    for count in box:
        is_bold = count.depth == 0
        room = width - 2 * _PADDING - count.depth * _INDENT
        text = f"{count.label} (n{_NO_BREAK}={_NO_BREAK}{count.people:,})"
        for number, part in enumerate(_wrapped(text, room / _BOLD if is_bold else room)):
            lines.append(_Line(part, count.depth, is_bold, not is_bold and number == 0))
    return lines


def _wrapped(text: str, room: float) -> Iterator[str]:
    """Yield the text in lines that fit. A word is broken only if it is longer than a line."""
    # XML cannot hold some control characters, and others would turn the line around.
    shown = "".join(sign if sign.isprintable() or sign == _NO_BREAK else " " for sign in text)
    line = ""
    for word in filter(None, shown.split(" ")):
        if line and _width_of(f"{line} {word}") > room:
            yield line
            line = ""
        line += " " if line else ""
        for sign in word:
            if _width_of(line + sign) > room:
                yield line
                line = ""
            line += sign
    yield line


def _width_of(text: str) -> float:
    """Estimate how wide the text is drawn, erring on the wide side."""
    ems = (
        _SYMBOL_WIDTH if unicodedata.category(sign) == "So" else _WIDTHS.get(sign, _OTHER_WIDTH)
        for sign in unicodedata.normalize("NFD", text)
        if not unicodedata.combining(sign)
    )
    return _FONT_SIZE * sum(ems)
