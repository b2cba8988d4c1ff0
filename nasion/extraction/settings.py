"""The study that says which features are wanted, and how the signal is prepared for them."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from nasion.simulation.studies import with_used_plugins
from nasion_edge.features.inputs import columns_of
from nasion_protos.base.errors import InputError
from nasion_protos.study.file import read_study
from nasion_protos.study.plan import SAMPLES
from nasion_protos.study.schema import Study

Sets = str | Sequence[str] | None

_DEFAULTS = Path(__file__).with_name("defaults.toml")


def feature_study(source: str | Path | None, sets: Sets, overrides: Sequence[str]) -> Study:
    """Its network need not suit its features, since none is built."""
    if sets is not None:
        several = isinstance(sets, Iterable) and not isinstance(sets, str)
        names = " ".join(map(str, sets if several else [sets])).replace(",", " ").split()
        if not names:
            raise InputError('No feature set is named. Name one or more, such as "temporal".')
        overrides = [*overrides, *as_overrides({"features.sets": names})]
    for key in map(key_of, overrides if source is None else ()):
        if key.partition(".")[0] not in ("signal", "features"):
            raise InputError(
                f'"{key}" does not bear on features. Set keys under signal or features, '
                "such as signal.window_s."
            )
    try:
        study = with_used_plugins(read_study(source or _DEFAULTS, overrides=overrides))
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{_DEFAULTS}: ")) from None
    if SAMPLES in (columns := columns_of(study)):  # which refuses unknown or unsuitable sets
        name = columns[SAMPLES][0].partition("/")[0]
        raise InputError(f'features.sets: "{name}" is the waveform itself. Choose other sets.')
    return study


def key_of(override: str) -> str:
    return override.partition("=")[0].strip().casefold()


def as_overrides(settings: Mapping[str, Any] | None) -> list[str]:
    """Python values, by dotted or nested keys, as `--set` would be given them."""
    if not isinstance(settings, Mapping | None):
        raise InputError('settings must be a dictionary, as in {"signal.band_hz": [1, 40]}.')
    return list(_overrides("", settings or {}))


def _overrides(above: str, settings: Mapping[str, Any]) -> Iterator[str]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _overrides(f"{above}{key}.", value)
        else:
            # JSON's numbers, texts and lists are also TOML's.
            yield f"{above}{key}={json.dumps(value, ensure_ascii=False, default=_plain)}"


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
