"""The features' speed beside mne-features and pyriemann, and that of the whole seizure path.

    python benchmarks/features.py [--minutes 60]

Processor time on one thread, the best of five runs, for 19 channels of synthetic EEG at 256 Hz.
Exits with 1 if a target is missed, and fails if a peer's outputs differ from ours.
"""

import argparse
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import edfio
import numpy as np
from mne.time_frequency import psd_array_welch
from mne_features.feature_extraction import extract_features
from numpy.testing import assert_allclose
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.fft import rfft
from threadpoolctl import threadpool_limits

from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.features.arithmetic import spectra
from nasion_edge.features.arithmetic.covariance import covariances
from nasion_edge.features.arithmetic.riemann import tangent_vectors
from nasion_edge.features.epochs import batches_of
from nasion_edge.features.per_channel.entropy import spectral_entropy
from nasion_edge.features.per_channel.temporal import Temporal, temporal_features
from nasion_edge.inference.model import model_from_bytes
from nasion_edge.inference.prediction_files import predict_files
from nasion_edge.recordings.options import NO_OPTIONS
from nasion_models.classifier import build_classifier, weights_of
from nasion_models.onnx_files.export import export_graph
from nasion_models.onnx_files.model_file import model_file
from nasion_protos.base.electrodes import TEN_TWENTY
from nasion_protos.study.schema import Signal

RATE_HZ = 256
SIGNAL = Signal(rate_hz=RATE_HZ, band_hz=(0.5, 50), window_s=4, step_s=4, montage="native")
TEN_FEATURES = (
    *("mean", "variance", "ptp_amp", "skewness", "kurtosis", "line_length"),
    *("hjorth_mobility", "hjorth_complexity", "pow_freq_bands", "spect_entropy"),
)
LONGER = 4


def timed(*functions, repeats=5):
    """Each function's least processor time and its result. Taking turns evens out a busy spell."""
    best, results = [np.inf] * len(functions), [None] * len(functions)
    for _ in range(repeats):
        for place, function in enumerate(functions):
            began = time.process_time()
            results[place] = function()
            best[place] = min(best[place], time.process_time() - began)
    return best, results


def floor(windows):
    """One FFT and one covariance of each window, in float32 and in cache-sized blocks."""
    for start in range(0, len(windows), 8):
        block = windows[start : start + 8].astype(np.float32)
        rfft(block)
        block @ block.mT


def our_ten(windows):
    parts = [
        (temporal_features(batch), spectra.band_powers(batch), spectral_entropy(batch))
        for batch in batches_of(SIGNAL, windows)
    ]
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def peers_ten(windows):
    def same_spectrum(data, rate_hz, fmin, fmax, **options):
        # mne-features cannot be told the taper or the pass band, though MNE beneath it can.
        options |= {"window": "hann", "remove_dc": False}
        return psd_array_welch(data, rate_hz, *SIGNAL.band_hz, **options)

    welch = {"welch_n_fft": 2 * RATE_HZ, "welch_n_overlap": RATE_HZ}
    settings = {
        "pow_freq_bands__freq_bands": np.array(list(spectra.BANDS_HZ.values())) - [0, 0.25],
        "pow_freq_bands__normalize": False,
        "pow_freq_bands__psd_params": welch,
        "spect_entropy__psd_params": welch,
    }
    with mock.patch("mne_features.utils.psd_array_welch", same_spectrum):
        return extract_features(windows, RATE_HZ, list(TEN_FEATURES), settings)


def in_peers_conventions(windows, temporal, powers, entropy):
    """Our values, converted exactly to the units and quirks of mne-features."""
    count = windows.shape[-1]
    columns = np.moveaxis(temporal, -1, 0).astype(float)
    ours = dict(zip(Temporal.columns(None), columns, strict=True))
    ours |= {name[4:]: np.exp(values) for name, values in ours.items() if name.startswith("log_")}

    def padded_sd(order, variance):
        # It puts a zero before the samples each time that it takes differences.
        length, ends = count - order, windows[..., [*range(3), *range(-3, 0)]]
        lower = np.diff(ends, order - 1) if order else None
        total = lower[..., -1] - lower[..., 0] if order else ours["mean"] * count
        extra = np.diff(ends, order, prepend=np.zeros((*ends.shape[:2], 2)))[..., 2 - order : 2]
        squares = length * variance + total**2 / length + (extra**2).sum(axis=-1)
        return squares, total + extra.sum(axis=-1)

    def sd(sums, length):
        return np.sqrt((sums[0] - sums[1] ** 2 / length) / (length - 1))

    changes = ours["variance"] * ours["mobility"] ** 2
    bends = changes * (ours["mobility"] * ours["complexity"]) ** 2
    sums = [padded_sd(*each) for each in enumerate([ours["variance"], changes, bends])]
    mobility = sd(sums[1], count) / sd(sums[0], count + 1)
    complexity = sd(sums[2], count) / sd(sums[1], count + 1) / mobility
    # Its entropy is in bits, and leaves out the term of the lowest frequency.
    shares = np.concatenate([spectra.spectral_shares(b) for b in batches_of(SIGNAL, windows)])
    bits = entropy * np.log2(shares.shape[-1]) + shares[..., 0] * np.log2(shares[..., 0])
    columns = [
        ours["mean"],
        ours["variance"] * count / (count - 1),
        *(ours[name] for name in ("peak_to_peak", "skewness", "kurtosis", "line_length")),
        mobility,
        complexity,
        powers.reshape(len(windows), -1) / spectra.frequencies_hz(SIGNAL)[1],
        bits,
    ]
    return np.hstack(columns)


def time_ten_features(windows):
    peers_ten(windows[:2])
    seconds, (found, expected, _) = timed(
        *(partial(f, windows) for f in (our_ten, peers_ten, floor))
    )
    assert_allclose(in_peers_conventions(windows, *found), expected, rtol=1e-3, atol=1e-4)
    return seconds


def time_tangent_vectors(windows):
    """The reference is given, and nothing is shrunk: pyriemann is slower at both."""
    space = TangentSpace().fit(Covariances("scm").transform(windows[:8]))

    def ours():
        matrices = np.concatenate([covariances(batch) for batch in batches_of(SIGNAL, windows)])
        return tangent_vectors(matrices, space.reference_)

    def peers():
        return space.transform(Covariances("scm").transform(windows))

    seconds, (found, expected) = timed(ours, peers)
    assert_allclose(found, expected, atol=1e-3)
    return seconds


def time_seizure_path(samples):
    """From an EDF to a table of probabilities, for these samples and for LONGER times as many."""
    plan = plan_for(load_study("seizure"))
    weights = weights_of(build_classifier(plan))
    model = model_from_bytes(model_file(export_graph(plan), plan, weights, round=0, sites=0), "")
    with tempfile.TemporaryDirectory() as folder:
        paths = {times: Path(folder, f"{times}.edf") for times in (1, LONGER)}
        for times, path in paths.items():
            signals = [
                edfio.EdfSignal(np.tile(row, times), RATE_HZ, label=name, physical_dimension="uV")
                for name, row in zip(TEN_TWENTY, samples, strict=True)
            ]
            edfio.Edf(signals).write(path)

        def predict(path):
            (result,) = predict_files(model, [path], Path(folder), NO_OPTIONS, ())
            assert result.windows > 0 and result.unjudged_windows == 0

        return timed(*(partial(predict, path) for path in paths.values()))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=int, default=60, help="of EEG")
    duration_s = 60 * parser.parse_args().minutes
    if duration_s <= 0:
        parser.error("--minutes must be 1 or more")
    samples = synthesize(TEN_TWENTY, RATE_HZ, duration_s, seed=0).astype(float)
    windows = samples.reshape(len(samples), -1, SIGNAL.window_samples).swapaxes(0, 1).copy()
    with threadpool_limits(1):
        ten_s, mne_features_s, floor_s = time_ten_features(windows)
        tangent_s, pyriemann_s = time_tangent_vectors(windows)
        path_s, longer_s = time_seizure_path(samples)

    print(f"{duration_s / 60:g} minutes of 19 channels at {RATE_HZ} Hz; processor time, one thread")
    print(f"floor (one FFT and one covariance a window): {floor_s:.3f} s")
    rows = [
        ("ten features", ten_s, "mne-features", mne_features_s, 60),
        ("covariances, tangent vectors", tangent_s, "pyriemann", pyriemann_s, 2),
        ("seizure, EDF to probabilities", path_s, "real time", duration_s, 3000),
    ]
    missed = []
    for job, our_s, other, other_s, target in rows:
        print(
            f"{job:30} {our_s:6.3f} s ({our_s / floor_s:4.1f} times the floor)  "
            f"{other:12} {other_s:8.3f} s  {other_s / our_s:7.1f} times as fast (target {target})"
        )
        missed += [job] * (other_s / our_s < target)
    print(f"{LONGER} times the duration takes {longer_s / path_s:.1f} times as long")
    missed += ["linear cost"] * (longer_s / path_s > 1.25 * LONGER)
    if missed:
        sys.exit(f"missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
