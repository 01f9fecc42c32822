import pytest

from app.cli.shared.terminal import CommandError
from tests.commands import rebandit
from tests.stand_ins.server import refuse
from tests.stand_ins.twilio import PUBLIC_URL, SENDER, Twilio
from tests.stand_ins.webhook import WebhookReceiver


def channel(command, study, *options, **settings):
    url = study.service.runtime.database_url
    return rebandit("channel", command, study.id, *options, database_url=url, **settings).stdout


def test_a_webhook_is_set_tested_and_removed(study):
    with WebhookReceiver() as receiver:
        receiver.secret = channel("set", study, "--url", receiver.url).strip()
        assert channel("show", study) == f"Texts are posted to {receiver.url}\n"
        assert channel("test", study) == "The test passed: the webhook answered 200.\n"
        receiver.then(refuse(404))
        with pytest.raises(CommandError, match="the webhook answered 404"):
            channel("test", study)

    assert receiver.posts[0].is_signed_with(receiver.secret)
    assert channel("remove", study, "--reason", "done") == channel("show", study)
    assert study.get("/channel")["kind"] is None


def test_sms_is_set_with_the_address_for_replies_and_tested(start_service):
    study = start_service().study("live", study_id="walk")
    with Twilio() as twilio:
        said = channel("set", study, "--from", SENDER, **twilio.settings, root_path="/trials")
        channel("test", study, "--to", "+12025550101", **twilio.settings)

    assert f"{PUBLIC_URL}/trials/v1/studies/walk/channel/twilio/replies#rc=5&rp=all\n" in said
    assert [sms.to for sms in twilio.messages] == ["+12025550101"]
    assert "REBANDIT_TWILIO_ACCOUNT_SID" in study.get("/channel")["problem"]


def test_exactly_one_kind_must_be_given(study):
    with pytest.raises(CommandError, match="either --url"):
        channel("set", study)
