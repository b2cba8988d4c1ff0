"""One recording's network inputs on disk, named after its samples and all that shaped them."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nasion_edge.features.inputs import columns_of
from nasion_edge.features.sets import sets_of
from nasion_edge.pipeline import SIGNAL_PATH_VERSION, PreparedWindows
from nasion_edge.recordings.archive.index import digest_of
from nasion_edge.signal.montage import Layout, layout_positions
from nasion_protos.base.arrays import Bools, Floats, Ints, Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.study.plan import POSITIONS, Plan
from nasion_protos.study.schema import Study

ENDING = ".features"

_FORMAT = 2
_WINDOW = np.dtype([("onset_s", "<f8"), ("judged", "?")])
_COUNT_BYTES = 8
_BYTES_AT_ONCE = 2**24
_WINDOWS_PER_SCALE = 128
_ABSENT = 255

Records = NDArray[np.void]


@dataclass(frozen=True)
class FeatureFile:
    """A record of inputs per window, then the scales, then each window's onset, then their count.

    A `compact` input has 8 bits a value: steps from the lowest to the highest that its channel
    and column take within 128 windows. So no value is off by more than 1/508 of that range.
    """

    stem: Path
    layout: Layout
    record: np.dtype[np.void]
    """Of one window, as `inputs` gives it."""
    compact: tuple[str, ...] = ()

    @cached_property
    def path(self) -> Path:
        return self.stem.with_name(self.stem.name + ENDING)

    def size(self, windows: int) -> int:
        scales = math.ceil(windows / _WINDOWS_PER_SCALE) * self._scale.itemsize
        return windows * (self._stored.itemsize + _WINDOW.itemsize) + scales + _COUNT_BYTES

    def exists(self) -> bool:
        try:
            self._count()
        except NasionError:
            return False
        return True

    def write(self, parts: Iterable[PreparedWindows]) -> None:
        """Only a file that was written to its end `exists`."""
        scales, windows = bytearray(), bytearray()
        self.stem.parent.mkdir(parents=True, exist_ok=True)
        with open(self.path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            for records in self._blocks(parts, windows):
                stored, scale = self._encoded(records)
                file.write(stored.tobytes())
                scales += scale.tobytes()
            count = len(windows) // _WINDOW.itemsize
            file.writelines([scales, windows, count.to_bytes(_COUNT_BYTES, "little")])
            file.flush()
            os.fsync(file.fileno())

    def windows(self) -> tuple[Floats, Bools]:
        """Each window's onset, and whether it can be judged."""
        count = self._count()
        offset = self.size(count) - _COUNT_BYTES - count * _WINDOW.itemsize
        windows = np.fromfile(self.path, _WINDOW, count, offset=offset)
        return windows["onset_s"].copy(), windows["judged"].copy()

    def inputs(self, rows: Ints) -> Iterator[Tensors]:
        """The inputs of these windows, a few megabytes at a time."""
        positions, count = layout_positions(self.layout), self._count()
        at_once = max(1, _BYTES_AT_ONCE // self.record.itemsize)
        for start in range(0, len(rows), at_once):
            wanted = rows[start : start + at_once]
            inputs = self._decoded(wanted, count)
            yield inputs | {POSITIONS: np.tile(positions, (len(wanted), 1, 1))}

    @cached_property
    def _stored(self) -> np.dtype[np.void]:
        names = self.record.names or ()
        return np.dtype(
            [(n, "u1" if n in self.compact else "<f4", self.record[n].shape) for n in names]
        )

    @cached_property
    def _scale(self) -> np.dtype[np.void]:
        """The lowest value, and the step."""
        return np.dtype([(name, "<f4", (2, *self.record[name].shape)) for name in self.compact])

    def _count(self) -> int:
        try:
            with self.path.open("rb", buffering=0) as file:
                size = file.seek(0, os.SEEK_END)
                file.seek(max(0, size - _COUNT_BYTES))
                count = int.from_bytes(file.read(_COUNT_BYTES), "little")
        except FileNotFoundError:
            size = count = 0
        if size != self.size(count):
            raise NasionError(
                f"{self.stem.parent}: features in use have left the cache, since it was cleared or "
                "full, or a recording changed. Run the command again."
            )
        return count

    def _blocks(self, parts: Iterable[PreparedWindows], windows: bytearray) -> Iterator[Records]:
        """The records that share a scale. Each part's windows are added to `windows`."""
        waiting = np.empty(0, self.record)
        for part in parts:
            listed = np.empty(len(part.onsets_s), _WINDOW)
            listed["onset_s"], listed["judged"] = part.onsets_s, part.judged
            windows += listed.tobytes()
            records = np.empty(len(waiting) + len(listed), self.record)
            for name in self.record.names or ():
                records[name][: len(waiting)] = waiting[name]
                records[name][len(waiting) :] = part.inputs[name]
            whole = len(records) - len(records) % _WINDOWS_PER_SCALE * bool(self.compact)
            step = _WINDOWS_PER_SCALE if self.compact else max(1, whole)
            yield from (records[at : at + step] for at in range(0, whole, step))
            waiting = records[whole:]
        if len(waiting):
            yield waiting

    def _encoded(self, records: Records) -> tuple[Records, Records]:
        stored, scale = np.empty(len(records), self._stored), np.empty(1, self._scale)
        for name in self.record.names or ():
            values = records[name]
            if name in self.compact:
                values = np.where(np.isfinite(values), values, np.float32(np.nan))
                low = np.fmin.reduce(values)
                step = np.fmax.reduce(values) / (_ABSENT - 1) - low / (_ABSENT - 1)
                scale[name] = low, step
                codes = np.minimum((values - low) / np.where(step > 0, step, 1), _ABSENT - 1)
                values = np.fmin(np.rint(codes), _ABSENT)  # fmin turns NaN into the code for it
            stored[name] = values
        return stored, scale

    def _decoded(self, rows: Ints, count: int) -> Tensors:
        # Mapped anew each time, so that the pages read so far are let go.
        content = np.asarray(np.memmap(self.path, np.uint8, "r"))
        records = np.frombuffer(content, self._stored, count)
        inputs = {name: records[name][rows] for name in self.record.names or ()}
        for name in self.compact:
            blocks = math.ceil(count / _WINDOWS_PER_SCALE)
            scales = np.frombuffer(content, self._scale, blocks, records.nbytes)[name]
            codes, own = inputs[name], rows % count // _WINDOWS_PER_SCALE
            inputs[name] = values = scales[own, 1]
            values *= codes
            values += scales[own, 0]
            values[codes == _ABSENT] = np.nan
        return inputs


class FeatureFiles:
    """Where a study's inputs belong in a cache."""

    def __init__(self, folder: Path, study: Study) -> None:
        self.folder = folder
        self._plan = Plan(study=study, columns=columns_of(study))
        sets = sets_of(study)
        exact = {kind.axis for kind in sets.values() if not kind.compact}
        self._compact = tuple(name for name in self._plan.columns if name not in exact)
        self._settings = digest_of(
            (_FORMAT, SIGNAL_PATH_VERSION, [kind.version for kind in sets.values()]),
            study.signal.model_dump_json(),
            study.features.model_dump_json(),
            (self._plan.columns, self._compact),
        )

    def named(self, name: str, layout: Layout) -> FeatureFile:
        fields = [(each, "<f4", shape) for each, shape in self._plan.shapes(len(layout)).items()]
        return FeatureFile(self.folder / name, layout, np.dtype(fields), self._compact)

    def of(self, layout: Layout, digest: str, calibration: Sequence[str] = ()) -> FeatureFile:
        """For the recording whose samples have this digest, after those that calibrate it."""
        return self.named(digest_of(self._settings, layout, digest, calibration), layout)
