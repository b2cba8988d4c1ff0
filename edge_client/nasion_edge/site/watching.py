"""`nasion site run --stream`: the site's latest model on a live stream, beside training."""

import _thread
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from nasion_edge.inference.live import Update, watch_stream
from nasion_edge.inference.model import Model, load_model
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.site.folder import Site
from nasion_edge.site.keeping import verify_model
from nasion_protos.errors import InputError

log = logging.getLogger(__name__)


class _LatestModel:
    """The site's model file, loaded again whenever it is replaced."""

    def __init__(self, site: Site) -> None:
        self._path = site.model_path
        self._verify = partial(verify_model, site, where=str(self._path), may_be_own=True)
        self._version: tuple[int, int] | None = None
        self._model: Model | None = None

    def __call__(self) -> Model | None:
        try:
            status = self._path.stat()
            if (status.st_ino, status.st_mtime_ns) != self._version:
                self._version = status.st_ino, status.st_mtime_ns
                self._model = load_model(self._path, self._verify)
        except FileNotFoundError:
            pass
        except InputError as error:
            log.warning("%s", error)
        return self._model


@contextmanager
def watching(site: Site, stream: str, on_update: Callable[[Update], None]) -> Iterator[None]:
    """Watch in a thread. If that fails, the block is interrupted and the failure is raised."""
    stop = threading.Event()
    if not site.model_path.exists():
        log.info('The stream "%s" is watched as soon as this site has a model.', stream)

    def interrupt(_: Future[None]) -> None:
        if not stop.is_set():
            _thread.interrupt_main()

    options = ReadOptions(channels=site.options.channels)  # its other settings describe files
    with ThreadPoolExecutor(1) as thread:
        watch = thread.submit(
            watch_stream,
            _LatestModel(site),
            stream,
            options=options,
            stop=stop,
            on_update=on_update,
        )
        try:
            watch.add_done_callback(interrupt)
            yield
        finally:
            stop.set()
            watch.result()
