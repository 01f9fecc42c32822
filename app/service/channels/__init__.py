"""The ways by which a study's texts reach its participants: a signed webhook, or SMS."""

from app.service.channels.choosing import channel_for
from app.service.channels.interface import Channel, Outgoing, SendResult

__all__ = ["Channel", "Outgoing", "SendResult", "channel_for"]
