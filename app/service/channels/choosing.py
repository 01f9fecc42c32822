"""Make the channel that an admin has set for a study."""

from sqlalchemy import Connection

from app.service.channels.interface import Channel
from app.service.channels.sms import SmsChannel
from app.service.channels.webhook import WebhookChannel
from app.service.runtime import Study
from app.settings import Settings
from app.store import channels


def channel_for(db: Connection, settings: Settings, study: Study) -> Channel | None:
    """Return the study's channel, or None if it has none. The channel does not keep `db`."""
    stored = channels.of(db, study.id)
    if stored is None:
        return None
    if stored.kind == "webhook":
        return WebhookChannel(str(stored.url), str(stored.secret), settings.send_timeout_seconds)
    return SmsChannel(settings, str(stored.sender), study.simulated)
