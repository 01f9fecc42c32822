"""What this service needs to work with Twilio, and the addresses at which Twilio calls it."""

from importlib.util import find_spec
from urllib.parse import quote

from app.settings import ENV_PREFIX, Settings

# Without it, Twilio gives a callback up at our first 5xx. It is not sent to us, and not signed.
WITH_RETRIES = "#rc=5&rp=all"
_NEEDED_SETTINGS = ("twilio_account_sid", "twilio_auth_token", "public_url")


def why_no_sms(settings: Settings) -> str | None:
    """Say what this process lacks for SMS, or return None if it lacks nothing."""
    if find_spec("twilio") is None:
        return "SMS needs the package twilio: pip install 'rebandit[sms]'"
    unset = [ENV_PREFIX + name.upper() for name in _NEEDED_SETTINGS if not getattr(settings, name)]
    return f"SMS needs settings that are not set: {', '.join(unset)}" if unset else None


def auth_token(settings: Settings) -> str:
    """Return the account's token, which `why_no_sms` has found to be set."""
    assert settings.twilio_auth_token
    return settings.twilio_auth_token.get_secret_value()


def replies_url(settings: Settings, study_id: str) -> str:
    """Return the public address at which Twilio hands over the study's replies."""
    return f"{_callbacks_url(settings, study_id)}/replies"


def status_url(settings: Settings, study_id: str, outgoing_id: str) -> str:
    """Return the public address at which Twilio says what became of one SMS."""
    return f"{_callbacks_url(settings, study_id)}/status/{quote(outgoing_id, safe='')}"


def _callbacks_url(settings: Settings, study_id: str) -> str:
    """Return what both addresses begin with. The public URL may have the root path, or not."""
    root = str(settings.public_url)
    if not root.endswith(settings.root_path):
        root += settings.root_path
    return f"{root}/v1/studies/{quote(study_id, safe='')}/channel/twilio"
