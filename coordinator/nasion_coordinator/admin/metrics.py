"""The coordinator's state, as Prometheus reads it."""

import shutil
import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from nasion_coordinator.admin.status import site_status
from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.waiting import read_waiting


class _State(Collector):
    def __init__(self, folder: Folder, healthy: bool) -> None:
        self._folder, self._healthy = folder, healthy

    def collect(self) -> Iterator[Metric]:
        free = shutil.disk_usage(self._folder.path).free
        yield GaugeMetricFamily("nasion_healthy", "0 while state cannot be written", self._healthy)
        yield GaugeMetricFamily("nasion_disk_free_bytes", "On the state folder's disk", free)
        online = GaugeMetricFamily("nasion_site_online", "1 or 0", labels=["site"])
        seen = GaugeMetricFamily("nasion_site_last_seen_seconds", "Unix time", labels=["site"])
        for site in self._folder.store.sites():
            online.add_metric([site.name], site_status(site, True)["state"] == "online")
            seen.add_metric([site.name], site.last_seen or 0)
        labels = ["study", "name"]
        closed = GaugeMetricFamily("nasion_study_round", "Rounds trained so far", labels=labels)
        total = GaugeMetricFamily("nasion_study_rounds", "Rounds in all", labels=labels)
        state = GaugeMetricFamily("nasion_study_state", "Always 1", labels=[*labels, "state"])
        waited = GaugeMetricFamily("nasion_study_waiting_seconds", "In its round", labels=labels)
        for record in self._folder.store.studies():
            study = record.plan.study
            closed.add_metric(
                own := [str(record.id), study.name], min(max(record.round, 0), study.rounds)
            )
            total.add_metric(own, study.rounds)
            state.add_metric([*own, condition := record.condition(time.time())], 1)
            if condition in ("waiting", "running"):
                waiting = read_waiting(self._folder, record.id, record.round + 1)
                waited.add_metric(own, time.time() - waiting.since.timestamp() if waiting else 0)
        yield from (online, seen, closed, total, state, waited)


def metrics_text(folder: Folder, *, healthy: bool) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_State(folder, healthy))
    return generate_latest(registry)
