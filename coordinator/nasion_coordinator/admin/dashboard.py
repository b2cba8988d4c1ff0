"""The dashboard and the metrics, over HTTP. They read the state, and change nothing."""

import json
import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from typing import Any

from nasion_coordinator.admin.status import site_status, study_status
from nasion_coordinator.state.folder import Folder, open_folder
from nasion_coordinator.state.model_registry import model_card
from nasion_coordinator.state.store import StudyRecord
from nasion_protos.base.errors import InputError
from nasion_protos.base.web import Reply, serving
from nasion_protos.wire.transport import address_of

log = logging.getLogger(__name__)

_STUDIES_SHOWN, _POINTS_PER_CURVE = 12, 200


def dashboard_url(folder: Folder) -> str:
    settings = folder.settings
    if not settings.web_port:
        raise InputError(
            f"The dashboard is off. Set dashboard_port in {folder.path}/coordinator.toml."
        )
    everywhere = settings.dashboard_listen in ("0.0.0.0", "::")
    address = address_of(
        settings.hosts[0] if everywhere else settings.dashboard_listen, settings.web_port
    )
    return f"http://{address}/?token={folder.dashboard_token()}"


@contextmanager
def dashboard(folder: Folder, trouble: Callable[[], str | None]) -> Iterator[None]:
    """Studies do not depend on it, so they go on if it cannot start."""
    host, port = folder.settings.dashboard_listen, folder.settings.web_port
    with ExitStack() as stack:
        try:
            if port:
                pages = _Pages(open_folder(folder.path), trouble)
                stack.enter_context(serving(host, port, folder.dashboard_token(), pages.route))
                log.info("For the dashboard, run: nasion coordinator dashboard %s", folder.path)
        except OSError as error:
            log.warning(
                "No dashboard on %s: %s. Set another dashboard_port in coordinator.toml.",
                *(address_of(host, port), error.strerror or error),
            )
        yield


class _Pages:
    def __init__(self, folder: Folder, trouble: Callable[[], str | None]) -> None:
        self._folder, self._trouble = folder, trouble
        self._one_at_a_time = threading.Lock()  # they share a connection to the database
        self._shown: dict[StudyRecord, dict[str, Any]] = {}

    def route(self, path: str) -> Reply | None:
        with self._one_at_a_time:
            if path == "/":
                page = files(__package__) / "dashboard.html"
                return Reply(page.read_bytes(), "text/html; charset=utf-8")
            if path == "/status":
                return Reply(json.dumps(self._status()).encode(), "application/json")
            if path == "/metrics":
                from nasion_coordinator.admin.metrics import metrics_text

                text = metrics_text(self._folder, healthy=not self._trouble())
                return Reply(text, "text/plain; version=0.0.4; charset=utf-8")
            if found := re.fullmatch(r"/models/([0-9]{1,9})/([0-9]{1,9})\.(onnx|md)", path):
                return self._model(int(found[1]), int(found[2]), found[3])
            return None

    def _model(self, study: int, round: int, kind: str) -> Reply | None:
        if not (file := self._folder.model_path(study, round)).is_file():
            return None
        if kind == "md":
            return Reply(model_card(self._folder, str(study), round).encode())
        self._folder.record("model downloaded", study=study, round=round, through="dashboard")
        name = f"study-{study}-round-{round}.onnx"
        return Reply(file.read_bytes(), "application/octet-stream", filename=name)

    def _status(self) -> dict[str, Any]:
        records = self._folder.store.studies()[::-1][:_STUDIES_SHOWN]
        self._shown = {r: self._shown.get(r) or self._study(r) for r in records}
        return {
            "address": self._folder.settings.address,
            "trouble": self._trouble(),
            "sites": [site_status(site, True) for site in self._folder.store.sites()],
            "studies": [*self._shown.values()],
        }

    def _study(self, record: StudyRecord) -> dict[str, Any]:
        found = study_status(self._folder, record)
        every = len(found["history"]) // _POINTS_PER_CURVE + 1
        unit = record.plan.study.privacy.unit
        return found | {"history": found["history"][::-every][::-1], "unit": unit}
