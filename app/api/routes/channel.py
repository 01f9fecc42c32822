"""Routes for the channel by which a study's texts are sent."""

from typing import Annotated

from app.api import examples
from app.api.dependencies import STUDY, ReasonBody, ServiceSettings, keyed_router
from app.api.roles import StudyAdmin
from app.service.channels import settings as channels
from app.service.channels.settings import (
    ChannelSetting,
    ChannelTest,
    ChannelTestResult,
    NewChannel,
    SavedChannel,
)

router = keyed_router("channel")


@router.get(STUDY + "/channel")
def get_channel(call: StudyAdmin, settings: ServiceSettings) -> ChannelSetting:
    """For an admin: how the study's texts are sent."""
    return channels.get_channel(call.runtime, call.study, settings)


@router.post(STUDY + "/channel")
def set_channel(
    call: StudyAdmin, settings: ServiceSettings, new: Annotated[NewChannel, examples.CHANNEL]
) -> SavedChannel:
    """For an admin: send by a signed webhook, or by SMS. A webhook gets a new secret each time."""
    return channels.set_channel(*call.acting, settings, new)


@router.post(STUDY + "/channel/test")
def send_test_text(
    call: StudyAdmin, settings: ServiceSettings, test: Annotated[ChannelTest, examples.CHANNEL_TEST]
) -> ChannelTestResult:
    """For an admin: send one harmless text now, and say what was answered."""
    return channels.send_test(*call.acting, settings, test)


@router.post(STUDY + "/channel/remove")
def remove_channel(call: StudyAdmin, why: ReasonBody) -> ChannelSetting:
    """For an admin: leave the study without a channel. Its points are still decided."""
    channels.remove_channel(*call.acting, why.reason)
    return ChannelSetting()
