import pytest

from simulator.testbed.synthetic import default_cohort


@pytest.fixture(scope="session")
def user_models(tmp_path_factory):
    """The default cohort as a file, which spares each command the fitting."""
    path = tmp_path_factory.mktemp("cohort") / "models.json"
    path.write_text(default_cohort().model_dump_json())
    return path
