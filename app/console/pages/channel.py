"""The channel by which a study's texts are sent. Only an admin sees it."""

from fastapi import APIRouter, Response

from app.console.rendering import redirect
from app.console.visits import STUDY, Admin, StudyVisit
from app.service.channels import settings as channels
from app.service.channels.settings import ChannelTest, NewChannel
from app.trial.fields import parse

router = APIRouter()


@router.get(STUDY + "/channel")
def channel_page(visit: Admin, done: bool = False) -> Response:
    """Show the channel in use, with the forms that test, replace and remove it."""
    return _page(visit, done=done)


@router.post(STUDY + "/channel/webhook")
def use_webhook(visit: Admin) -> Response:
    """Send by the form's webhook from now on, and show its secret this once."""
    new = parse(NewChannel, {"kind": "webhook"} | visit.form.only("url", "reason"))
    saved = channels.set_channel(*visit.acting, visit.settings, new)
    return visit.page("webhook_secret.html", secret=saved.secret, section="channel")


@router.post(STUDY + "/channel/twilio")
def use_sms(visit: Admin) -> Response:
    """Send by SMS from the form's number from now on."""
    new = parse(NewChannel, {"kind": "twilio"} | visit.form.only("from", "reason"))
    channels.set_channel(*visit.acting, visit.settings, new)
    return redirect(visit.url("channel") + "?done=true")


@router.post(STUDY + "/channel/test")
def send_test_text(visit: Admin) -> Response:
    """Send a test, and show what was answered."""
    test = parse(ChannelTest, visit.form.only("to"))
    return _page(visit, tested=channels.send_test(*visit.acting, visit.settings, test))


@router.post(STUDY + "/channel/remove")
def remove_channel(visit: Admin) -> Response:
    """Leave the study without a channel."""
    channels.remove_channel(*visit.acting, visit.form.reason())
    return redirect(visit.url("channel") + "?done=true")


def _page(visit: StudyVisit, **context: object) -> Response:
    """Render the page of the channel as it now is."""
    current = channels.get_channel(visit.runtime, visit.study, visit.settings)
    return visit.page("channel.html", 200, current=current, **context)
