from contextlib import closing

from app.service.audit.verify.findings import Findings
from app.service.audit.verify.study import verify
from app.service.runtime import Runtime
from tests.designs import WHOLE, rehearse
from tests.harness import FORCE, expect


def test_several_processes_find_what_one_finds_in_the_same_snapshot(service, monkeypatch, capfd):
    study = rehearse(service, WHOLE | {"days": 3, "preset": "recommended-2"}, 8)
    expect(study.staff("erase", "p002", confirm="p002"), 200)
    study.sql(FORCE + "UPDATE decisions SET dosage = 2 WHERE study_id = :study AND index = 4")
    study.sql(
        FORCE + "UPDATE policies SET rewards_used = 1 WHERE study_id = :study AND version = 0"
    )
    monkeypatch.setattr("app.store.id_ranges._POINTS_AT_ONCE", 10)

    def found(workers, on_mismatch=lambda: None):
        mismatches = []
        findings = Findings(lambda one: (mismatches.append(one), on_mismatch()))
        with closing(Runtime(service.runtime.database_url)) as runtime:
            verify(runtime, runtime.study(study.id), findings, lambda *_: None, workers=workers)
        return mismatches, findings.checked, findings.limits

    def change_everything():  # the first mismatch is told before the workers start
        study.sql(FORCE + "UPDATE decisions SET dosage = 3 WHERE study_id = :study")

    alone = found(1)

    assert found(2, change_everything) == alone
    assert "Traceback" not in capfd.readouterr().err
    assert len(alone[0]) == 7 + 2
