import pytest

from app.tabular.toml_files import toml_keys
from app.trial.errors import Invalid
from app.trial.protocol.new import check_protocol
from tests.walking import EXAMPLES

WALKING = (EXAMPLES / "walking.toml").read_text()


def read(text):
    with toml_keys(text.encode()) as keys:
        return check_protocol(keys)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[allocation]\nlower = 0.1\ndays = 28", r"days is typed below \[allocation\].* move it"),
        ('[advantage]\ntimezone = "UTC"', r"timezone is typed below \[advantage\]"),
        ("[advantage.intercept]\nlate_hours = 2", r"below \[advantage.intercept\]"),
        ("[messages]\ntip = 1\ndays = 28", r"days is typed below \[messages\]"),
        (WALKING + "warm_up = { days = 7 }", r"warm_up is typed below \[advantage\]"),
        (
            'design = "custom"\n[state]\nreward = {min = 0, max = 1}',
            r"reward is typed below \[state\]",
        ),
        ('days = "28"', "days: must be a whole number, written without quotes"),
        ('[allocation]\nlower = "0.1"', "allocation.lower: must be a number, written without"),
        ('action_centering = "false"', "must be true or false, written without quotes"),
        ("[warm_up]\ndays = -1", "warm_up.days: "),
    ],
)
def test_a_slip_is_named(text, cause):
    with pytest.raises(Invalid, match=cause):
        read(text)
