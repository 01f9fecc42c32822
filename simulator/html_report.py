"""Write a self-contained HTML report with its plots, for `experiment` and `power`."""

import io
from base64 import b64encode
from pathlib import Path

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from app.cli.shared.files import write_text


def as_svg(figure: Figure) -> bytes:
    """Return the figure as SVG. The same figure always gives the same bytes."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "rebandit"}):
        figure.savefig(image, format="svg", metadata={"Date": None})
    return image.getvalue()


def write_page(path: Path, package: str, images: dict[str, bytes], **context: object) -> None:
    """Render a package's `report.html` template to `path`, with the images embedded in it."""
    loader = PackageLoader(package, ".")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    encoded = {name: b64encode(image).decode() for name, image in images.items()}
    write_text(path, templates.get_template("report.html").render(context, images=encoded))
