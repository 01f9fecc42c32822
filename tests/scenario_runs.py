"""Short ways to run the scenarios through the console."""

from uuid import uuid4

from tests.console.html_forms import form_in, forms_in
from tests.harness import wait_for

TINY = {"participants": "4", "trials": "1"}
ENDLESS = {"participants": "4", "trials": "1000"}  # it lasts until the test ends it
DESIGN = b"""
design = "custom"
days = 3
reward = { min = 0, max = 1 }
[components."<script>walk"]
times_of_day = ["noon"]
[components."a=b.c"]
times_of_day = ["evening"]
"""


def followed(visitor, response):
    assert response.status_code == 303, response.text
    return visitor.http.get(visitor.http.base_url.join(response.headers["location"]))


def set_up(visitor, name=None, file=DESIGN):
    """The page of the assumptions, reached from the review of an uploaded design."""
    new_study = form_in(visitor.get("/new-study"), "/new-study")
    review = new_study.send(visitor, file, id=name or uuid4().hex)
    return followed(visitor, forms_in(review.text)[-1].send(visitor, scenarios="true"))


def start(visitor, page, **typed):
    """Start a run from that page, and return the path of its own."""
    started = form_in(page).send(visitor, **typed)
    assert started.status_code == 303, started.text
    return started.headers["location"].removeprefix("/console")


def ended(visitor, run):
    """The run's page, once that no longer loads itself again."""
    wait_for(lambda: "refresh" not in visitor.get(run).headers)
    return visitor.get(run)


def stop_any_run(service):
    service.sql("UPDATE scenario_runs SET stopped_by = 'the test' WHERE status = 'running'")
    wait_for(lambda: not service.sql("SELECT 1 FROM scenario_runs WHERE status = 'running'"))
