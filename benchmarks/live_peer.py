"""The seizure path from mne-lsl, mne-features and torch, for live.py, which gives a stream's name.

It has the same filter band, montage, feature columns and network. The weights are untrained, which
costs the same.
"""

import sys
import time
from collections import deque

import numpy as np
import torch
from mne_features.feature_extraction import extract_features
from mne_lsl import set_log_level
from mne_lsl.lsl import StreamInfo, StreamOutlet
from mne_lsl.stream import StreamLSL
from scipy.signal import welch

from nasion.extraction.in_memory import eeg_channels, traces_named
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.signal.montage import choose_layout, layout_positions, mixing
from nasion_models.classifier import build_classifier

RATE_HZ = 128
FEATURES = ["pow_freq_bands", "line_length", "spect_entropy", "hjorth_mobility", "kurtosis"]
SETTINGS = {
    "pow_freq_bands__freq_bands": np.array([1, 4, 8, 14, 30]),
    "pow_freq_bands__normalize": False,
}


def features_of(window):
    """(channels, columns)."""
    count = len(window)
    found = extract_features(window[None], RATE_HZ, FEATURES, SETTINGS)[0]
    bands, others = found[: 4 * count].reshape(count, 4), found[4 * count :].reshape(4, count).T
    hertz, power = welch(window, RATE_HZ, nperseg=2 * RATE_HZ)
    levelled = (power * hertz)[:, (hertz >= 2) & (hertz <= 20)]
    eighths = window.reshape(count, 8, -1)
    variances, lengths = np.log(eighths.var(-1)), np.log(np.abs(np.diff(eighths)).mean(-1))
    rhythm = [
        levelled.max(1) / levelled.mean(1),
        variances.min(1),
        lengths.min(1),
        variances.std(1),
    ]
    return np.column_stack([np.log(bands), np.log(others), *rhythm])


def main(name):
    set_log_level("ERROR")
    study = load_study("seizure", method="channel-set")
    network = build_classifier(plan_for(study))
    features_of(np.random.default_rng(0).normal(size=(18, 4 * RATE_HZ)))  # compiles its kernels
    outlet = StreamOutlet(StreamInfo(f"{name}-probabilities", "P", 2, 1, "float32", name))
    stream = StreamLSL(bufsize=8, name=name).connect(timeout=60)
    stream.filter(*study.signal.band_hz, picks="all")
    channels, rate_hz = eeg_channels(traces_named(stream.ch_names), name), int(stream.info["sfreq"])
    layout = choose_layout(study.signal, channels)
    montage, places = mixing(study.signal, layout, channels)[0], layout_positions(layout)
    history, context, wanted = deque(maxlen=300), 0, 4 * rate_hz
    while True:
        while stream.n_new_samples < wanted:
            time.sleep(0.001)
        eeg, stamps = stream.get_data(4, picks="all")
        history.append(values := features_of(montage @ eeg[:, :: rate_hz // RATE_HZ]))
        if wanted != rate_hz or round(stamps[-1]) % 10 == 0:
            baseline = np.percentile(history, 15, axis=0)
        context, wanted = 0.78 * context + 0.22 * (values - baseline), rate_hz
        inputs = {"channels": np.hstack([values, values - baseline, context]), "positions": places}
        with torch.inference_mode():
            logits = network({n: torch.tensor(v[None]).float() for n, v in inputs.items()})
        outlet.push_sample(logits.softmax(1)[0].numpy(), stamps[-1])


if __name__ == "__main__":
    main(sys.argv[1])
