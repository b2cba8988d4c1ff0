"""One recording's trends and detection: taken from the cache, or computed a piece at a time."""

import hashlib
import json
import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from nasion_edge.inference.model import Model
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_edge.recordings.recording import Recording
from nasion_edge.review.detection import Detection, Finding
from nasion_edge.review.trends import Trends
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.base.files import make_private_folder, replacing
from nasion_protos.study.versions import VERSION

log = logging.getLogger(__name__)

_LARGEST_CACHE_BYTES = 2 * 10**9
_LONGEST_DAYS = 7


class Analysis:
    def __init__(
        self, model: Model, recording: Recording, options: ReadOptions, cache: Path
    ) -> None:
        if recording.duration_s > _LONGEST_DAYS * 86_400:
            raise InputError(
                f"{recording.path}: lasts over {_LONGEST_DAYS} days, which is the limit for a "
                "review. Export it in parts."
            )
        self.trends, self.detection = Trends(recording), Detection(model, recording)
        self.problem: str | None = None
        self._duration_s = recording.duration_s
        self._trends_file, self._detection_file = cache_files(model, recording, options, cache)
        # Each part that is still to do, with the time that it has reached.
        self._parts: dict[Iterator[float], float] = {}
        if not self._load_trends():
            self._parts[self._compute_trends()] = 0.0
        if not self._load_detection():
            self._parts[self._compute_detection()] = 0.0

    @property
    def progress(self) -> float:
        """1 only when all is done."""
        reached_s = min([*self._parts.values()], default=math.inf)
        return 1.0 if reached_s == math.inf else min(0.999, reached_s / self._duration_s)

    def advance(self) -> None:
        """A part that fails is given up, and leaves the other, and the traces, to be read."""
        part = min(self._parts, key=self._parts.__getitem__)
        try:
            self._parts[part] = next(part)
        except StopIteration:
            del self._parts[part]
        except Exception as error:  # onnxruntime's errors share no narrower base
            is_ours = isinstance(error, NasionError)
            self.problem = str(error) if is_ours else f"The analysis failed ({error!r:.200})."
            log.warning("%s", self.problem)
            del self._parts[part]

    def _compute_trends(self) -> Iterator[float]:
        yield from self.trends.compute()
        _save(self._trends_file, power=self.trends.power, amplitude=self.trends.amplitude)

    def _load_trends(self) -> bool:
        if found := _load(self._trends_file):
            self.trends.power, self.trends.amplitude = found["power"], found["amplitude"]
        return bool(found)

    def _compute_detection(self) -> Iterator[float]:
        found = self.detection
        yield from found.compute()
        if np.isnan(found.probability).all():
            raise InputError(
                "The model could judge no part of this recording. It is too short, or its "
                "channels are flat, clipped or in the wrong unit. See `nasion inspect`."
            )
        text = json.dumps([asdict(each) for each in found.findings]).encode()
        arrays = {"probability": found.probability, "poor": found.poor}
        _save(self._detection_file, findings=np.frombuffer(text, np.uint8), **arrays)

    def _load_detection(self) -> bool:
        if found := _load(self._detection_file):
            self.detection.probability, self.detection.poor = found["probability"], found["poor"]
            listed = json.loads(found["findings"].tobytes())
            self.detection.findings = [Finding(**each) for each in listed]
        return bool(found)


def cache_files(
    model: Model, recording: Recording, options: ReadOptions, cache: Path
) -> tuple[Path, Path]:
    """Of the trends, which hold for any model, and of the detection."""
    stamps = [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in recording.files]
    unit = options_for(recording.path, options).unit
    read_as = recording.channels, recording.rate_hz, recording.duration_s, unit
    name = hashlib.sha256(ascii((VERSION, stamps, read_as)).encode()).hexdigest()[:32]
    return cache / f"{name}.npz", cache / f"{name}-{model.digest}.npz"


def _load(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, EOFError, BadZipFile), file.open("rb") as content:
        return dict(np.load(content))
    return {}


def _save(file: Path, **arrays: Any) -> None:
    try:
        make_private_folder(file.parent)
        with replacing(file, private=True) as content:
            np.savez(content, **arrays)
        sizes = sorted((f.stat().st_mtime, f.stat().st_size, f) for f in file.parent.glob("*.npz"))
        excess = sum(size for _, size, _ in sizes) - _LARGEST_CACHE_BYTES
        for _, size, oldest in sizes:
            if excess > 0:
                oldest.unlink()
                excess -= size
    except OSError as error:
        log.warning("%s: the trends are not kept for next time: %s.", file.parent, error.strerror)
