"""Several beds at once, each on its own thread, with one monitor page."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from nasion_edge.bedside.bed_state import Bed
from nasion_edge.bedside.disk_queue import DiskQueue
from nasion_edge.bedside.observations import Problem, Update
from nasion_edge.bedside.stay_files import Destinations
from nasion_edge.bedside.stream_loop import StreamSettings, watch_stream
from nasion_edge.inference.latency import tuned_for_latency
from nasion_edge.inference.model import Model
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import make_private_folder

log = logging.getLogger(__name__)

_MOST_BEDS = 64
_MOST_LINES_WAITING = 20_000
_MOST_CHUNKS_WAITING = 2_000


@dataclass(frozen=True)
class Page:
    port: int = 0
    token: str = ""
    """By default a new one."""


@dataclass(frozen=True)
class AllBeds:
    beds: Sequence[Bed]
    address: str | None
    """Of the monitor page, with its token."""
    watches: Sequence[Future[None]]
    backlogs: Sequence[DiskQueue]

    def is_over(self, within_s: float) -> bool:
        """Whether every watch has ended. Raises what any of the ward's threads failed with."""
        ended, running = wait(self.watches, within_s, FIRST_EXCEPTION)
        for failure in [*(each.exception() for each in ended), *(b.failure for b in self.backlogs)]:
            if failure:
                raise failure
        return not running


@contextmanager
def open_beds(
    model: Model | Callable[[], Model | None],
    streams: Sequence[str],
    stream_settings: StreamSettings,
    destinations: Destinations,
    page: Page | None,
    *,
    stop: threading.Event,
    show: Callable[[str, Update], None],
) -> Iterator[AllBeds]:
    """Sets `stop` on leaving. `show` gets each bed's name and updates, and may be slow."""
    with ExitStack() as stack:
        screen = stack.enter_context(closing(DiskQueue("screen", _MOST_LINES_WAITING)))
        disk = stack.enter_context(closing(DiskQueue("disk", _MOST_CHUNKS_WAITING)))
        beds = [Bed(stream, destinations, disk, is_shown=page is not None) for stream in streams]
        _require_own_names(beds)
        if destinations.logs:
            make_private_folder(destinations.logs)
        address = _serve(stack, beds, page) if page else None
        stack.enter_context(tuned_for_latency())

        def watch(bed: Bed) -> None:
            def on_update(update: Update) -> None:
                bed.update(update)
                screen.offer(_show, show, bed.name, update)

            try:
                watch_stream(
                    *(model, bed.stream, stream_settings),
                    stop=stop,
                    on_update=on_update,
                    on_samples=bed.take_samples,
                    new_patient=bed.new_patient,
                )
            finally:
                with bed.lock:
                    bed.end_stay()

        threads = stack.enter_context(ThreadPoolExecutor(len(beds), "bed"))
        stack.callback(stop.set)
        yield AllBeds(beds, address, [threads.submit(watch, bed) for bed in beds], [screen, disk])


def _show(show: Callable[[str, Update], None], bed: str, update: Update) -> None:
    if isinstance(update, Problem) and update.text:
        log.warning("%s: %s", bed, update.text)
    show(bed, update)


def _require_own_names(beds: Sequence[Bed]) -> None:
    if len(beds) > _MOST_BEDS:
        raise InputError(f"{len(beds)} streams are over the limit of {_MOST_BEDS}. Start two.")
    names = [bed.name for bed in beds]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(
            f'Two streams would be shown as "{twice}". Give each its own name, as in '
            "--stream source_id=123,bed=4."
        )


def _serve(stack: ExitStack, beds: Sequence[Bed], page: Page) -> str:
    from nasion_edge.bedside.monitor import Monitor
    from nasion_edge.pages.serve import on_loopback

    monitor = Monitor(beds)
    serving = on_loopback("monitor", page.port, page.token, monitor.get, monitor.post)
    return stack.enter_context(serving)
