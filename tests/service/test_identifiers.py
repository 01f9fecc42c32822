"""A planted number and name reach the channel and the staff, and nothing else."""

import logging
import re
from io import BytesIO
from zipfile import ZipFile

from sqlalchemy import text

from app.logs import JsonFormatter
from app.service.dispatch.replies import take_sms
from tests.commands import rebandit
from tests.console.html_forms import form_in, forms_in
from tests.console.test_conversation_pages import GREETING, go_to, reply
from tests.harness import ADMIN_KEY, bearer, expect
from tests.messy import assert_verifies
from tests.roles import role_in
from tests.stand_ins.server import refuse
from tests.stand_ins.webhook import WebhookReceiver
from tests.visitor import Visitor

NAME = "Plantedname"
FIRST, SECOND, ON_ROSTER = "+12025550171", "+12025550172", "+12025550173"
_AS_BYTES = "|".join(planted.encode().hex() for planted in (NAME, "202555017"))
PLANTED = re.compile(rf"{NAME}|202\W{{0,2}}555\W?017|{_AS_BYTES}", re.IGNORECASE)
_RELATIONS = """
SELECT format('%I.%I', table_schema, table_name) FROM information_schema.tables
WHERE table_schema NOT IN ('pg_catalog', 'information_schema')
"""


def relations_with_them(service):
    with service.engine.connect() as db:
        return {
            name
            for name in db.scalars(text(_RELATIONS)).all()
            if any(map(PLANTED.search, db.scalars(text(f"SELECT t::text FROM {name} t"))))
        }


def plant(study, admin):
    """Give the details in every way, rightly and wrongly, and return what the refusals said."""
    take_sms(study.service.runtime, study.service.runtime.study(study.id), SECOND, "early", "hi")
    expect(study.staff("amend", contact={"phone": FIRST, "name": NAME}), 200)
    amending = form_in(admin.get(f"/studies/{study.id}/participants/p1/amend"))
    review = amending.send(admin, reason="a new phone", **{"contact:phone": SECOND})
    assert form_in(review).send(admin, confirmed="true").status_code == 303
    roster = f"id,start_date,phone,name\np2,2027-01-04,{ON_ROSTER},{NAME}"
    upload = form_in(admin.get(f"/studies/{study.id}/enrol"), "roster")
    review = upload.send(admin, file=roster.encode())
    assert forms_in(review.text)[-1].send(admin).status_code == 303
    bad_roster = f"{roster}\np3,2027-01-04,{SECOND},{NAME}\a\np4,2027-01-04,{SECOND[1:]},"
    refusals = [
        study.staff("amend", "p2", contact={"phone": SECOND}),
        study.staff("amend", contact={"phone": FIRST + "0000", "name": NAME + "\a"}),
        study.post("/participants/p1/amend", {"contact": {"name": NAME}}, study.token),
        study.post("/participants/p1/replies", {"text": NAME}, study.token),
        study.service.http.post(f"{study.path}/participants/import", content=bad_roster),
    ]
    assert all(response.is_client_error for response in refusals)
    return [response.text for response in refusals]


def read_as_auditor(study):
    """Every answer that the API's routes give an auditor, and every page of the console."""
    service, key = study.service, study.service.key("auditor")
    names = {"study": study.id, "participant": "p1", "index": 1, "version": 1, "job_id": 1}
    names |= {"file": "methods.txt", "evaluation_id": 1}
    paths = expect(service.http.get("/openapi.json"), 200)["paths"]
    read = {
        path: service.http.get(path.format(**names), headers=bearer(key)).text
        for path in paths
        if "get" in paths[path]
    }
    closed = service.http.get(f"{study.path}/report.html?closed=true", headers=bearer(key))
    archive = service.http.get(f"{study.path}/archive.zip", headers=bearer(key))
    with ZipFile(BytesIO(archive.content)) as files:
        read |= {name: files.read(name).decode() for name in files.namelist()}
    return read | {"the closed report": closed.text} | Visitor(service.url, key).crawl()


def test_a_number_and_a_name_are_only_where_they_must_be_and_go_with_an_erasure(
    start_service, database, capfd, caplog
):
    caplog.set_level(logging.INFO, "app")
    caplog.handler.setFormatter(JsonFormatter())
    service = start_service(tick_seconds=3_600)
    study = service.study(study_id="texting", **GREETING)
    refusals = plant(study, Visitor(service.url, ADMIN_KEY))
    with WebhookReceiver() as receiver:
        receiver.connect(study)
        receiver.then(refuse(503))
        go_to(study, 4, "10:30")
        reply(study, f"this is {NAME}, on {SECOND}")
        reply(study, "1")
        go_to(study, 5, "08:00")
    assert PLANTED.search(str(receiver.messages))

    read = read_as_auditor(study)
    assert "short walk" in read["/v1/studies/{study}/participants/{participant}/conversation"]
    assert [place for place, content in read.items() if PLANTED.search(content)] == []
    assert list(filter(PLANTED.search, refusals)) == []
    assert relations_with_them(service) == {"public.contacts", "public.replies"}
    with role_in(database) as (role, _):
        rebandit("db", "grant-auditor", role, database_url=database)
        for table in ("contacts", "replies"):
            may_read = "SELECT has_any_column_privilege(:role, :table, 'SELECT')"
            assert service.sql(may_read, role=role, table=table) == [(False,)]

    for who in ("p1", "p2"):
        expect(study.staff("erase", who, confirm=who), 200)

    assert relations_with_them(service) == set()
    assert_verifies(study)
    log = capfd.readouterr().err + caplog.text
    assert "/amend" in log
    assert not PLANTED.search(log)
