"""Schemathesis over the whole API: no 500, and no answer outside the schema."""

import json
import os
import subprocess

import pytest

from app.api import examples
from tests.harness import ADMIN_KEY, expect
from tests.processes import BIN
from tests.stand_ins.webhook import WebhookReceiver

pytestmark = pytest.mark.slow

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance"
CHECKS += ",response_schema_conformance"


@pytest.fixture
def receiver():
    with WebhookReceiver() as receiver:
        yield receiver


def test_the_api_keeps_to_its_schema(start_service, tmp_path, receiver):
    service = start_service()
    study = service.study(study_id=examples.STUDY_ID)
    study.enrol(examples.PARTICIPANT_ID)
    study.play([2, 3, 1], who=examples.PARTICIPANT_ID)
    document = expect(service.http.get("/openapi.json"), 200)
    # Made-up alert addresses must lead nowhere, and the key under test must stay valid.
    service.sql("CREATE RULE nowhere AS ON INSERT TO alerts DO INSTEAD NOTHING")
    service.sql(
        "CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END'"
    )
    service.sql("CREATE TRIGGER keep BEFORE UPDATE ON keys FOR EACH ROW EXECUTE FUNCTION keep()")
    # A test of the channel is sent at once, so a made-up webhook becomes our own.
    service.sql(
        "CREATE FUNCTION ours() RETURNS trigger LANGUAGE plpgsql "
        f"AS $$ BEGIN NEW.url = '{receiver.url}'; RETURN NEW; END $$; "
        "CREATE TRIGGER ours BEFORE INSERT OR UPDATE ON channels "
        "FOR EACH ROW EXECUTE FUNCTION ours()"
    )
    # No closing, withdrawal or erasure may leave the other routes nothing to do but refuse.
    service.sql("DROP FUNCTION apply_erasure, require_logged CASCADE")
    service.sql(
        "CREATE FUNCTION stay() RETURNS trigger LANGUAGE plpgsql "
        "AS $$ BEGIN NEW.status = 'active'; RETURN NEW; END $$; "
        "CREATE TRIGGER stay BEFORE UPDATE ON studies FOR EACH ROW EXECUTE FUNCTION stay(); "
        "CREATE TRIGGER keep BEFORE UPDATE ON participants FOR EACH ROW EXECUTE FUNCTION keep()"
    )
    (tmp_path / "openapi.json").write_text(json.dumps(document))
    (tmp_path / "schemathesis.toml").write_text(f'[parameters]\n"path.study" = "{study.id}"\n')

    command = [
        BIN / "schemathesis",
        "run",
        "openapi.json",
        "--url",
        service.url,
        "--checks",
        CHECKS,
    ]
    command += [
        "--header",
        f"Authorization: Bearer {ADMIN_KEY}",
        "--seed",
        "1",
        "--continue-on-failure",
    ]
    command += ["--phases", os.environ.get("FUZZ_PHASES", "examples,fuzzing")]
    command += ["--max-examples", os.environ.get("FUZZ_EXAMPLES", "12")]
    finished = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, env={"NO_PROXY": "*"}
    )

    assert finished.returncode == 0, finished.stdout[-9_000:] + finished.stderr
    assert f"Tested: {sum(map(len, document['paths'].values()))}" in finished.stdout
