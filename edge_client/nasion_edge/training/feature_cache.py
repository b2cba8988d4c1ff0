"""Each recording's network inputs on disk, keyed by the file's content and the settings."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from nasion_edge.features.inputs import columns_of
from nasion_edge.pipeline import Prepared
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.montage import Layout, layout_positions
from nasion_protos.base.arrays import Bools, Floats, Ints, Tensors
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import replacing
from nasion_protos.study.plan import POSITIONS, Plan
from nasion_protos.study.schema import Study

_WINDOW = np.dtype([("onset_s", "<f8"), ("judged", "?")])
_BYTES_AT_ONCE = 2**24


@dataclass(frozen=True)
class FeatureFile:
    """Two files of fixed-size records, one record per window: KEY.windows and KEY.inputs."""

    stem: Path
    layout: Layout
    record: np.dtype[np.void]

    def exists(self) -> bool:
        try:
            windows = self.stem.with_suffix(".windows").stat().st_size / _WINDOW.itemsize
            return self.stem.with_suffix(".inputs").stat().st_size == windows * self.record.itemsize
        except FileNotFoundError:
            return False

    def write(self, parts: Iterable[Prepared]) -> None:
        with (
            replacing(self.stem.with_suffix(".windows"), private=True) as windows_file,
            replacing(self.stem.with_suffix(".inputs"), private=True) as inputs_file,
        ):
            for part in parts:
                windows = np.empty(len(part.onsets_s), _WINDOW)
                windows["onset_s"], windows["judged"] = part.onsets_s, part.judged
                records = np.empty(len(windows), self.record)
                for name in self.record.names or ():
                    records[name] = part.inputs[name]
                windows_file.write(windows.tobytes())
                inputs_file.write(records.tobytes())

    def windows(self) -> tuple[Floats, Bools]:
        """Each window's onset, and whether it can be judged."""
        windows = np.fromfile(self.stem.with_suffix(".windows"), _WINDOW)
        return windows["onset_s"].copy(), windows["judged"].copy()

    def inputs(self, rows: Ints) -> Iterator[Tensors]:
        """The inputs of these windows, a few megabytes at a time."""
        positions = layout_positions(self.layout)
        at_once = max(1, _BYTES_AT_ONCE // self.record.itemsize)
        for start in range(0, len(rows), at_once):
            # Mapped anew each time, so that the pages read so far are let go.
            stored = np.memmap(self.stem.with_suffix(".inputs"), self.record, "r")
            records = np.asarray(stored[rows[start : start + at_once]])
            inputs = {name: records[name] for name in self.record.names or ()}
            yield inputs | {POSITIONS: np.tile(positions, (len(records), 1, 1))}


def feature_file(
    folder: Path,
    study: Study,
    layout: Layout,
    options: ReadOptions,
    recordings: Sequence[Recording],
) -> FeatureFile:
    """Where the inputs of the last of `recordings` belong, when the others calibrate it."""
    ingredients = [
        _code_digest(),
        study.signal.model_dump_json(),
        study.features.model_dump_json(),
        options.unit,
        *(
            (each.channels, each.rate_hz, _own_unit(each), [_content_digest(f) for f in each.files])
            for each in recordings
        ),
    ]
    shapes = Plan(study=study, columns=columns_of(study)).shapes(len(layout))
    fields = [(name, "<f4", shape) for name, shape in shapes.items()]
    key = hashlib.sha256(repr(ingredients).encode()).hexdigest()[:32]
    return FeatureFile(folder / key, layout, np.dtype(fields))


def _own_unit(recording: Recording) -> str | None:
    """A subfolder's nasion.toml may differ from the folder's. Its other options show elsewhere."""
    try:
        return options_for(recording.path).unit
    except InputError:  # it lies above the data folder, or the recording would not have opened
        return None


def _content_digest(path: Path) -> str:
    status = path.stat()
    return _digest_of(path, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=2**17)
def _digest_of(path: Path, unchanged_while: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def _code_digest() -> str:
    """Features from other code are never reused, and nobody has a version to remember to raise."""
    package = Path(__file__).parents[1]
    patterns = (
        "pipeline.py",
        "channels/units.py",
        "signal/*.py",
        "features/**/*.py",
        "recordings/formats/**/*.py",
    )
    sources = (path.read_bytes() for pattern in patterns for path in sorted(package.glob(pattern)))
    return hashlib.sha256(b"".join(sources)).hexdigest() + version("nasion")
