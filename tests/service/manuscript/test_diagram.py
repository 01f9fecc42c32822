"""The CONSORT diagram is plain SVG, in which no text leaves its box."""

from itertools import combinations
from xml.etree import ElementTree

import pytest

from app.service.manuscript.consort import diagram_of
from tests.service.manuscript.diagrams import NAMES, flow_of, svg_of


@pytest.mark.parametrize("arms", range(1, 9))
def test_it_is_plain_shapes_whose_boxes_do_not_overlap(arms):
    svg = ElementTree.fromstring(svg_of(arms, seed=arms))
    tags = {element.tag.rpartition("}")[2] for element in svg.iter()}
    assert tags == {"svg", "title", "rect", "line", "polygon", "text"}
    assert not any({"style", "class"} & element.attrib.keys() for element in svg.iter())
    boxes = [
        [float(element.get(name)) for name in ("x", "y", "width", "height")]
        for element in svg
        if element.tag.endswith("rect") and element.get("x")
    ]
    for x, y, width, height in boxes:
        assert x + width <= float(svg.get("width"))
        assert y + height <= float(svg.get("height"))
    for (x, y, width, height), (x2, y2, width2, height2) in combinations(boxes, 2):
        assert x + width <= x2 or x2 + width2 <= x or y + height <= y2 or y2 + height2 <= y


def test_hostile_names_stay_text():
    svg = ElementTree.fromstring(svg_of(2))
    assert NAMES[1] in " ".join(" ".join(svg.itertext()).split())


@pytest.mark.parametrize("seed", range(5))
def test_the_printed_counts_add_up(seed):
    flow = flow_of(8, seed)
    allocation, stage, follow_up, analysis = diagram_of(flow, is_rehearsal=False).bands
    for place, arm in enumerate(flow.arms):
        assert sum(count.people for count in allocation.boxes[place] if count.depth == 1) == (
            arm.allocated
        )
        for band in (stage, follow_up, analysis):
            counts = [count for count in band.boxes[place] if not count.label.startswith("Lost")]
            if counts:
                assert sum(count.people for count in counts if not count.depth) == arm.allocated
