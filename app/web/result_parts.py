"""The macros that the console's Results and the closed report share, so that the two agree."""

from app.analysis.observations import POOLED_LEARNING
from app.web.forest import Axis, lead_in
from app.web.templating import templates_of

RESULT_PARTS = (
    templates_of("app.web")
    .get_template("result_parts.html")
    .make_module({"Axis": Axis, "lead_in": lead_in, "pooled_learning": POOLED_LEARNING})
)
