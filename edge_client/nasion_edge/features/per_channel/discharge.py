"""The `discharge` set: what tells a seizure from muscle, movement, a loose electrode and sleep.

A discharge is new, rhythmic, steady and lasting. Amplitudes come only relative to the channel's
baseline, so that an amplifier's gain cannot matter.
"""

from functools import cache

import numpy as np

from nasion_edge.features.arithmetic.moments import TINY, floored_log, moments, row_means
from nasion_edge.features.arithmetic.periodicity import periodicity
from nasion_edge.features.arithmetic.segments import tiles
from nasion_edge.features.arithmetic.spectra import frequencies_hz, power_spectra
from nasion_edge.features.baseline import BASELINES
from nasion_edge.features.context import FadingMean
from nasion_edge.features.feature_set import FeatureSet, side_by_side
from nasion_edge.features.per_channel.channel_set import log_line_length
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Signal, Study

_EDGES_HZ = (1, 4, 8, 13, 30)
_PARTS = 8
_SMOOTH_OVER_HZ = 4.5
_LAGS_S = (4, 12)
_WARM_UP_S = 16.0

_RISES = (
    *("rise_of_variance", "rise_of_line_length"),
    *("rise_of_least_variance", "rise_of_least_line_length"),
)
_COLUMNS = (
    *_RISES,
    *("highest_rise", "rise_peakiness", "log_rise_hz", "median_rise", "rise_sd"),
    *("lasting_spectrum", *(f"lasting_rise_{lag_s}" for lag_s in _LAGS_S)),
    *(f"log_share_from_{low}_hz" for low in _EDGES_HZ[:-1]),
    *("log_peakiness", "log_peak_hz", "levelled_entropy"),
    *("log_variance_sd", "log_line_length_sd"),
    *("log_kurtosis", "skew", "log_slope_kurtosis", "slope_skew", "log_mobility"),
    *("periodicity", "log_period_hz", "spike_periodicity", "log_spike_hz"),
    *("burst_periodicity", "log_burst_hz"),
)


class Discharge(FeatureSet):
    """With `features.context_s`, each value comes only as its means over those times."""

    relative = False
    compact = True

    def __init__(self, study: Study, layout: Layout) -> None:
        super().__init__(study, layout)
        features, self._baselines = study.features, []
        # A rise is measured from a low level, and the spectrum's shape from its typical one.
        spectrum = len(_hertz(study.signal))
        for columns, percentile in [(len(_RISES), features.baseline_percentile), (spectrum, 50)]:
            if features.baseline != "none":
                own = features.model_copy(update={"baseline_percentile": percentile})
                self._baselines.append(
                    BASELINES[features.baseline](
                        study.model_copy(update={"features": own}), len(layout), columns, _WARM_UP_S
                    )
                )
        self.restart()
        _build_tables(study.signal)

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        signal = study.signal
        if signal.window_s < 2 or signal.band_hz[0] > 2 or signal.band_hz[1] < 24:
            raise InputError(
                'features.sets: "discharge" needs windows of 2 s or more, and a band from 2 Hz or '
                "less to 24 Hz or more. Change [signal], or choose the method channel-set."
            )
        views = [f"/mean_{seconds:g}" for seconds in study.features.context_s] or [""]
        return tuple(column + view for view in views for column in _COLUMNS)

    def restart(self) -> None:
        step_s = self.study.signal.step_s
        self._means = [FadingMean(seconds, step_s) for seconds in self.study.features.context_s]
        self._lags = [max(1, round(lag_s / step_s)) for lag_s in _LAGS_S]
        shape = (max(self._lags), len(self.layout), 2, _detail(self.study.signal).shape[1])
        self._earlier: Floats = np.zeros(shape, np.float32)

    def end_calibration(self) -> None:
        for baseline in self._baselines:
            baseline.end_calibration()

    def work_ahead(self) -> None:
        for baseline in self._baselines:
            baseline.work_ahead()

    def compute(self, batch: WindowBatch) -> Floats:
        signal = batch.signal
        spectra = batch.shared(power_spectra)[..., _within(signal)] + TINY
        variances, lengths = _by_parts(batch)
        levels = side_by_side(
            floored_log(batch.shared(moments).variance),
            batch.shared(log_line_length),
            variances.min(axis=0),
            lengths.min(axis=0),
        )
        logs = np.log(spectra)
        rises, by_frequency = self._above_baseline(batch, levels, logs)
        values = side_by_side(
            rises,
            *_new_peak(by_frequency, _hertz(signal)),
            self._lasting(batch, logs, by_frequency),
            *_spectral_shape(spectra, signal),
            variances.std(axis=0),
            lengths.std(axis=0),
            *_waveform_shape(batch),
        )
        # An absent channel must leave nothing in the means.
        values[:, ~batch.present] = np.nan
        return side_by_side(*(mean.push(values) for mean in self._means)) if self._means else values

    def _above_baseline(self, batch: WindowBatch, *values: Floats) -> list[Floats]:
        if not self._baselines:
            return [*values]
        absent = np.where(batch.present, np.float32(0), np.float32(np.nan))
        activity = batch.shared(log_line_length) + absent
        return [
            np.nan_to_num(baseline.subtract(each + absent[:, None], activity))
            for baseline, each in zip(self._baselines, values, strict=True)
        ]

    def _lasting(self, batch: WindowBatch, logs: Floats, rises: Floats) -> Floats:
        """How well the detail of the spectrum, and of its rise, matches that of a while ago."""
        detail = _detail(batch.signal)
        now = np.stack([logs, rises], axis=2)[..., : len(detail)] @ detail
        now *= batch.present[:, None, None] / (np.sqrt(np.vecdot(now, now))[..., None] + 1e-3)
        joined = np.concatenate([self._earlier, now])
        self._earlier = joined[len(now) :]
        near, far = (np.vecdot(now, joined[-len(now) - lag : -lag]) for lag in self._lags)
        return side_by_side(near, far[..., 1])


def _by_parts(batch: WindowBatch) -> tuple[Floats, Floats]:
    """(parts, windows, layout): the log variance and log line length of each eighth."""
    eighths = tiles(batch, batch.signal.window_samples // _PARTS, _PARTS)
    samples = eighths.cut(batch.span)
    centred = samples - row_means(samples)[..., None]
    variances = floored_log(np.vecdot(centred, centred) / eighths.length)
    lengths = floored_log(row_means(np.abs(np.diff(samples))))
    return variances[eighths.members], lengths[eighths.members]


def _new_peak(rises: Floats, hertz: Floats) -> list[Floats]:
    rhythmic = rises[..., : np.count_nonzero(hertz <= 20)]
    highest, median = rhythmic.max(axis=-1), np.sort(rises)[..., len(hertz) // 2]
    return [highest, highest - median, np.log(hertz[rhythmic.argmax(-1)]), median, rises.std(-1)]


def _spectral_shape(spectra: Floats, signal: Signal) -> list[Floats]:
    powers, hertz = spectra @ _bands(signal), _hertz(signal)
    rhythmic = slice(*np.searchsorted(hertz, [1.5, 20.1]).tolist())
    # Weighting by frequency levels the 1/f background, so that only a rhythm makes a peak.
    levelled = spectra[..., rhythmic] * hertz[rhythmic]
    levelled /= row_means(levelled)[..., None]
    return [
        np.log(powers / powers.sum(axis=-1, keepdims=True)),
        np.log(levelled.max(axis=-1)),
        np.log(hertz[rhythmic][levelled.argmax(axis=-1)]),
        -row_means(levelled * floored_log(levelled)),
    ]


def _waveform_shape(batch: WindowBatch) -> list[Floats]:
    own, rate_hz = batch.shared(moments), batch.signal.rate_hz
    centred = batch.windows - own.mean[..., None].astype(np.float32)
    slopes = np.diff(centred)
    squares = np.square(slopes)
    power = row_means(squares) + TINY
    sizes = np.abs(slopes)
    return [
        np.log(np.maximum(own.kurtosis, 1)),
        np.abs(own.skewness),
        np.log(np.maximum(np.vecdot(squares, squares) / slopes.shape[-1] / power / power, 1)),
        np.abs(np.vecdot(squares, slopes)) / slopes.shape[-1] / power / np.sqrt(power),
        np.log(power / (own.variance + TINY)) / 2,
        *periodicity(centred, rate_hz, (0, 32, 0), (0, 20, 12)),
        *periodicity(sizes - row_means(sizes)[..., None], rate_hz, (1.2, 12, 0)),
    ]


@cache
def _build_tables(signal: Signal) -> None:
    """Now, and not while the first live window waits."""
    span = np.zeros((1, signal.window_samples), np.float32)
    blank = WindowBatch(signal, span, np.ones(1, bool), np.zeros(1), np.zeros(1, np.int64))
    _spectral_shape(blank.shared(power_spectra)[..., _within(signal)] + TINY, signal)
    _waveform_shape(blank)


@cache
def _within(signal: Signal) -> slice:
    return slice(*np.searchsorted(frequencies_hz(signal), [1, _EDGES_HZ[-1] + 0.1]).tolist())


@cache
def _hertz(signal: Signal) -> Floats:
    return frequencies_hz(signal)[_within(signal)].astype(np.float32)


@cache
def _bands(signal: Signal) -> Floats:
    hertz = _hertz(signal)[:, None]
    return ((hertz >= _EDGES_HZ[:-1]) & (hertz < _EDGES_HZ[1:])).astype(np.float32)


@cache
def _detail(signal: Signal) -> Floats:
    """The matrix that takes a running mean over the frequencies away from a spectrum."""
    hertz = _hertz(signal)[_hertz(signal) < 25]
    near = np.abs(hertz[:, None] - hertz) < _SMOOTH_OVER_HZ / 2
    return (np.eye(len(hertz)) - near / near.sum(axis=0)).astype(np.float32)
