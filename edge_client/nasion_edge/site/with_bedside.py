"""`nasion site run --stream`: the site's model on live streams, while another process trains."""

import logging
import secrets
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from urllib.parse import parse_qs, urlsplit

from nasion_edge.bedside.all_beds import Page, open_beds
from nasion_edge.bedside.observations import Update
from nasion_edge.bedside.stay_files import Destinations
from nasion_edge.bedside.stream_loop import StreamSettings
from nasion_edge.inference.model import Model
from nasion_edge.recorder.quota import Quota
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.site.state.folder import Site
from nasion_edge.site.training_process import TrainingProcess
from nasion_edge.site.work.model_checks import trusted_model
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import sole_use, write_whole
from nasion_protos.base.systemd import Watchdog, notify

log = logging.getLogger(__name__)

_LOOK_S = 0.5
_STALLED_S = 60.0


class BedsideModel:
    """The site's pinned or accepted model. One that cannot be trusted leaves the last in place."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._version: object = None
        self._model: Model | None = None

    def __call__(self) -> Model | None:
        return self._model

    def refresh(self) -> None:
        with suppress(FileNotFoundError):  # unpinned just now
            if path := self._site.bedside_model_path:
                status = path.stat()
                if self._version != (version := (path, status.st_ino, status.st_mtime_ns)):
                    self._version = version
                    try:
                        self._model = trusted_model(self._site, path)
                    except (InputError, OSError) as error:
                        log.warning("%s", error)

    def follow(self, stop: threading.Event) -> None:
        while not stop.wait(_LOOK_S):
            self.refresh()


def watch_at_site(
    site: Site,
    streams: Sequence[str],
    trainer: Sequence[str],
    *,
    unit: str | None,
    record: bool,
    publish: bool = True,
    port: int | None,
    stop: threading.Event,
    show: Callable[[str, Update], None],
    announce: Callable[[str], None],
) -> None:
    """Until `stop` is set. `trainer` is the command that trains. No `port`, no page."""
    if record and not site.data.is_dir():
        raise InputError(f"{site.data}: the site's data folder is missing. Create or mount it.")
    # The site's other settings describe its files.
    stream_settings = StreamSettings(
        ReadOptions(channels=site.options.channels, unit=unit), publishes=publish
    )
    quota = Quota(site.data, site.storage) if record else None
    destinations = Destinations(site.path / "events", quota, site.options)
    with ExitStack() as stack:
        with sole_use(site.lock_path, site.already_running):
            stack.enter_context(sole_use(site.path / "bedside.lock", site.already_running))
        (model := BedsideModel(site)).refresh()
        loader = stack.enter_context(ThreadPoolExecutor(1, "models")).submit(model.follow, stop)
        stack.callback(stop.set)
        page = None if port is None else Page(port, _token(site))
        ward = stack.enter_context(
            open_beds(model, streams, stream_settings, destinations, page, stop=stop, show=show)
        )
        if ward.address:
            write_whole(site.monitor_address_path, ward.address + "\n", private=True)
            announce(ward.address)
        training, watchdog = stack.enter_context(closing(TrainingProcess(trainer))), Watchdog()
        notify("READY=1")
        while not ward.is_over(_LOOK_S):
            if loader.done():
                loader.result()
            if not stop.is_set():
                training.keep_running()
            if all(bed.overdue_s < _STALLED_S for bed in ward.beds):
                watchdog.feed()


def _token(site: Site) -> str:
    """The same from run to run, so that a page that was left open comes back."""
    with suppress(OSError, ValueError, KeyError):
        return parse_qs(urlsplit(site.monitor_address_path.read_text().strip()).query)["token"][0]
    return secrets.token_urlsafe(24)
