"""The route that Prometheus scrapes."""

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from app.api.dependencies import keyed_router
from app.api.roles import AnyAuditor
from app.service.monitoring.health import vital_signs
from app.store.monitoring.summaries import VitalSigns

router = keyed_router("health")

_GAUGES = {
    "participants": "Everyone enrolled.",
    "policy_version": "The version in force, of the learning component.",
    "last_update_timestamp_seconds": "When its update last succeeded, in real time.",
    "failed_jobs": "Updates, of any model, that wait to be tried again.",
    "red_incidents": "Not yet resolved.",
    "yellow_incidents": "Not yet resolved.",
    "unsent_alerts": "Alerts that wait to be delivered.",
    "unsent_texts": "Messages and questions whose time has come, and that wait to be sent.",
    "dispatch_delay_seconds": "How long the service has been due to look at a participant.",
}


class _StudyCollector(Collector):
    """Offers the studies' vital signs to Prometheus."""

    def __init__(self, rows: list[VitalSigns]) -> None:
        self._rows = rows

    def collect(self) -> list[GaugeMetricFamily]:
        """Return one gauge for each vital sign, with a value for each study."""
        gauges = []
        for name, meaning in _GAUGES.items():
            gauge = GaugeMetricFamily(f"rebandit_{name}", meaning, labels=["study"])
            for row in self._rows:
                gauge.add_metric([row.id], getattr(row, name) or 0)
            gauges.append(gauge)
        return gauges


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(call: AnyAuditor, request: Request) -> Response:
    """For an auditor: this instance's requests, and the studies that the key reaches."""
    registry = CollectorRegistry()
    registry.register(_StudyCollector(vital_signs(call.runtime, call.caller.study_id)))
    content = request.app.state.metrics.text() + generate_latest(registry)
    return Response(content, media_type=CONTENT_TYPE_PLAIN_0_0_4)
