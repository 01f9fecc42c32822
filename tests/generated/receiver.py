"""The webhook of a generated trial. It notes the study's time at each post."""

from tests.stand_ins.server import ACCEPT, TAKE_AND_FAIL, refuse
from tests.stand_ins.webhook import WebhookReceiver

MANNERS = {"accepts": ACCEPT, "refuses": refuse(503), "takes and fails": TAKE_AND_FAIL}


class Receiver(WebhookReceiver):
    def __init__(self, study_time):
        super().__init__()
        self._study_time = study_time
        self._news = []

    def take(self, request, body, behaviour):
        status, document = super().take(request, body, behaviour)
        post = self.posts[-1]
        heard = {"id": post.id, "at": self._study_time(), "accepted": status == 200}
        self._news.append(post.body | heard)
        return status, document

    def news(self):
        """The posts since this was last called."""
        news, self._news = self._news, []
        return news
