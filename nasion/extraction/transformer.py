"""`nasion.EpochFeatures`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from nasion.extraction.columns import Columns
from nasion.extraction.in_memory import (
    checked_rate,
    checked_samples,
    eeg_channels,
    in_python_terms,
    traces_named,
)
from nasion.extraction.settings import Sets, as_overrides, feature_study, key_of
from nasion_edge.channels.units import implausible_amplitude, overriding_scale
from nasion_edge.features.epochs import batches_of
from nasion_edge.features.inputs import InputStage
from nasion_edge.features.sets import sets_of
from nasion_edge.pipeline import usable_layout
from nasion_edge.signal.montage import mixing
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

_SETTABLE = (
    *("signal.band_hz", "signal.montage", "signal.reference", "signal.channels"),
    *("features.shrinkage", "features.scale", "features.regions"),
)
_TOP_HZ = 45
_LARGEST_UV = 1e8  # whose fourth power is still safe to sum in float32
_EPOCHS_PROBED = 16


class EpochFeatures(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn transformer: (epochs, channels, samples) -> (epochs, features), float32.

    Each epoch is one window, and is neither filtered nor resampled. Nothing is learnt from the
    values, and no epoch bears on another's features.

    sets: the feature sets; by default temporal, frequency and entropy.
    rate_hz: the sample rate, a whole number.
    channels: the channels' names, such as "C3" or "C3-P3".
    unit: V, mV, uV or nV.
    settings: study keys to override, as in {"signal.band_hz": [8, 26]}.
    """

    def __init__(
        self,
        sets: Sets = None,
        *,
        rate_hz: float,
        channels: Sequence[str],
        unit: str = "uV",
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.sets = sets
        self.rate_hz = rate_hz
        self.channels = channels
        self.unit = unit
        self.settings = settings

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the settings against the epochs' shape and amplitude."""
        channels = eeg_channels(traces_named(self.channels), "channels")
        epochs = checked_samples(X, ("epochs", "channels", "samples"), len(channels))
        study = self._study_for(epochs.shape[-1])
        used = [channel for channel in channels if channel.used]
        layout = usable_layout(study, used, study.signal.rate_hz, "channels")
        matrix, present = mixing(study.signal, layout, used)
        scale = overriding_scale(str(self.unit))
        rows = np.flatnonzero([channel.used for channel in channels])
        probes = epochs[:: -(-len(epochs) // _EPOCHS_PROBED), rows].reshape(-1, epochs.shape[-1])
        if note := implausible_amplitude(probes * scale, study.signal.rate_hz, read_as=scale):
            raise InputError(in_python_terms(note))
        self._stage, self._columns = InputStage(study, layout), Columns(study, layout)
        self._rows, self._present = rows, present
        self._matrix = (matrix * scale).astype(np.float32)
        self._signal, self._shape = study.signal, epochs.shape[1:]
        self.n_features_in_ = len(channels)
        return self

    def transform(self, X: Any) -> Floats:
        check_is_fitted(self)
        epochs = checked_samples(X, ("epochs", "channels", "samples"), self._shape[0])
        if epochs.shape[1:] != self._shape:
            raise InputError(
                f"These epochs have {epochs.shape[2]} samples, and those that were fitted had "
                f"{self._shape[1]}. Cut them to one length."
            )
        parts: list[Floats] = []
        with np.errstate(over="ignore", invalid="ignore"):  # such samples are refused here
            for batch in batches_of(self._signal, epochs):
                span = self._matrix @ batch.span[self._rows]
                if not -_LARGEST_UV < span.min() <= span.max() < _LARGEST_UV:
                    sample = np.argmin((np.abs(span) < _LARGEST_UV).all(axis=0))
                    raise InputError(
                        f"Epoch {sum(map(len, parts)) + sample // self._shape[1]} has a sample "
                        "that is NaN, infinite or far too large for EEG. Drop or repair it."
                    )
                inputs = self._stage.push(replace(batch, span=span, present=self._present))
                parts.append(self._columns.rows(inputs))
        return np.concatenate(parts)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        check_is_fitted(self)
        return np.array(self._columns.names, dtype=object)

    def _study_for(self, samples: int) -> Study:
        rate_hz, overrides = checked_rate(self.rate_hz), as_overrides(self.settings)
        if not rate_hz.is_integer():
            raise InputError(f"rate_hz = {rate_hz:g}: resample the epochs to a whole number of Hz.")
        for key in map(key_of, overrides):
            if not key.startswith(_SETTABLE):
                raise InputError(
                    f'settings: "{key}" cannot be set for epochs. '
                    f"Choose from: {', '.join(_SETTABLE)}."
                )
        signal = {
            "rate_hz": int(rate_hz),
            "band_hz": [0.5, min(_TOP_HZ, 0.4 * rate_hz)],
            **dict.fromkeys(["window_s", "step_s"], samples / rate_hz),
        }
        study = feature_study(None, self.sets, [*as_overrides({"signal": signal}), *overrides])
        for name, kind in sets_of(study).items():
            if kind.remembers():
                raise InputError(
                    f'"{name}" depends on earlier windows, and epochs are taken one by one. '
                    'Use extract_features on the recording, or a set such as "log-covariance".'
                )
        return study
