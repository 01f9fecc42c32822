import pytest

from tests.faults.texting import FAULTS, texting_run


@pytest.mark.slow
def test_through_each_fault_no_sms_is_doubled_and_no_point_is_lost():
    result = texting_run(faults=len(FAULTS), people=8)

    assert result["points, each with its record"] == 2 * 8 * 4
    assert result["of which stale, after downtime"] == 2 * 8
    assert result["SMS under way when their instance was killed"] > 0
    assert result["webhooks under way then"] > 0
    assert result["their repeats"] > 0
    assert result["answers by SMS, each stored once"] > 0
