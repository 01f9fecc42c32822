"""Write a self-contained HTML report with its plots, for the simulator's commands."""

import io
from base64 import b64encode
from pathlib import Path

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.cli.shared.files import write_text

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#56B4E9", "#009E73", "#000000", "#D55E00", "#E69F00", "#777777", "#CC79A7")


def as_svg(figure: Figure) -> bytes:
    """Return the figure as SVG. The same figure always gives the same bytes."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "rebandit"}):
        figure.savefig(image, format="svg", metadata={"Date": None})
    return image.getvalue()


def svg_with_legend(figure: Figure, labelled_axes: Axes, columns: int = 5) -> bytes:
    """Put a legend of these axes' labels above the figure, and return the figure as SVG."""
    handles, labels = labelled_axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return as_svg(figure)


def write_page(path: Path, package: str, images: dict[str, bytes], **context: object) -> None:
    """Render a package's `report.html` template to `path`, with the images embedded in it."""
    loader = PackageLoader(package, ".")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    encoded = {name: b64encode(image).decode() for name, image in images.items()}
    write_text(path, templates.get_template("report.html").render(context, images=encoded))
