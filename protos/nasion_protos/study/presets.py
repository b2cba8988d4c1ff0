"""Built-in tasks and methods: the settings that a study starts from."""

from typing import Any

Settings = dict[str, Any]

TASKS: dict[str, Settings] = {
    "seizure": {
        "method": "discharge",
        "labels": {"background": [], "seizure": ["seizure", "sz", "sz_*"]},
        "events": {"label": "seizure", "smoothing_s": 2, "min_duration_s": 1},
    },
    "imagery": {
        "method": "tangent",
        "labels": {"left": ["T1", "left"], "right": ["T2", "right"]},
        "signal": {"window_s": 3, "step_s": 0.5, "cue_s": 0.5},
    },
    "workload": {
        "method": "channel-set",
        "labels": {"rest": ["rest"], "arithmetic": ["arithmetic"]},
        "features": {"baseline": "subject"},
    },
}

DEFAULT_METHOD = "channel-set"

_WAVEFORM_AUGMENTATIONS = ["channel-dropout", "temporal-mask", "crop-resize"]

_SANDWICH: Settings = {
    "signal": {"rate_hz": 200, "band_hz": [4, 32], "montage": "native"},
    "features": {"sets": ["samples"]},
    "network": {"name": "shallow", "dropout": 0.5},
    "training": {"batch_size": 10, "steps": 40, "learning_rate": 0.001, "weight_decay": 0.0005},
}

METHODS: dict[str, Settings] = {
    "channel-set": {
        "features": {"sets": ["channel-set"]},
        "network": {"name": "channel-set"},
    },
    "discharge": {
        "features": {"sets": ["discharge"], "baseline_percentile": 15, "context_s": [2, 12]},
        "network": {"name": "top-channels", "width": 48},
        "training": {
            "batch_size": 256,
            "learning_rate": 0.015,
            "weight_decay": 0.3,
            "channel_dropout": 0.9,
            "most_channels": 6,
            "windows_per_step": 4000,
        },
    },
    "tangent": {
        "signal": {
            "band_hz": [8, 26],
            "montage": "native",
            "channels": [
                *("Fz", "FC1", "FC2", "C5", "C3", "C1", "Cz", "C2", "C4", "C6"),
                *("CP3", "CP1", "CPz", "CP2", "CP4", "P1", "P2"),
            ],
        },
        "features": {"sets": ["tangent"]},
        "network": {"name": "linear", "width": 8},
    },
    "montagefl": {
        "features": {"sets": ["stream-a", "stream-b"]},
        "network": {"name": "montagefl"},
    },
    "mixeeg": {
        "signal": {"band_hz": [0.5, 50]},
        "features": {"sets": ["entropy-grid"]},
        "network": {"name": "mlp", "width": 64, "dropout": 0.5},
        "training": {
            "optimiser": "sgd",
            "learning_rate": 0.01,
            "schedule": "constant",
            "weight_decay": 0,
            "batch_size": 32,
            "steps": 18,
            "mixup": "linear",
        },
        "federation": {"rounds": 50},
    },
    "hfmca": {
        "signal": {"rate_hz": 64, "band_hz": [0.5, 25]},
        "features": {"sets": ["samples"]},
        "network": {"name": "waveform", "positions": True},
        "pretraining": {
            "objective": "hfmca",
            "rounds": 10,
            "steps": 8,
            "augmentations": ["channel-permutation", *_WAVEFORM_AUGMENTATIONS],
        },
        "training": {"batch_size": 64, "most_channels": 4},
        "federation": {"rounds": 15},
    },
    "graph-lstm": {
        "features": {
            "sets": [
                *("temporal", "frequency", "time-frequency", "entropy", "differential-entropy"),
                *("riemann-adjacency", "spearman-adjacency", "affine-distance"),
            ]
        },
        "network": {"name": "graph-lstm"},
        "pretraining": {"objective": "masked-features", "rounds": 5},
        "training": {"batch_size": 32, "steps": 10, "most_channels": 8},
        "federation": {"rounds": 15},
    },
    "sandwich": _SANDWICH | {"sandwich": {}},
    "sandwich-mmd": _SANDWICH | {"sandwich": {"alignment": "mmd", "heads": "unified"}},
    "sandwich-averaged": _SANDWICH | {"sandwich": {"exchange": "weights"}},
}

_ACROSS_AMPLIFIERS = {"learning_rate": 0.01, "weight_decay": 1.0, "level_shift": 1.0}
_SANDWICH_ON_IMAGERY: Settings = {
    "signal": {"rate_hz": 100, "band_hz": [8, 26]},
    "features": {"sets": ["whitened"], "shrinkage": 0.01},
    "training": {"mirror": ["left", "right"]},
    "federation": {"rounds": 10},
}

TUNED: dict[tuple[str, str], Settings] = {
    ("seizure", "discharge"): {
        "training": {"hard_negatives": 0.5, "synthetic": 0.15, "invisible": 0.1},
        "events": {
            "smoothing_s": 6,
            "start_above": 0.82,
            "expected_per_day": 4,
            "fade_in": True,
            "min_duration_s": 0,
            "merge_s": 10,
            "refractory_s": 30,
            "false_alarms_per_day": 4,
        },
    },
    ("seizure", "channel-set"): {
        "features": {
            "sets": ["channel-set", "rhythm"],
            "baseline_percentile": 15,
            "context_s": [4],
        },
        "training": _ACROSS_AMPLIFIERS | {"channel_dropout": 0.9},
    },
    ("seizure", "graph-lstm"): {
        "features": {"baseline_percentile": 15},
        "training": _ACROSS_AMPLIFIERS | {"channel_dropout": 0.5},
    },
    # Positions mostly tell the sites apart, which pretraining then learns in place of the EEG.
    ("seizure", "hfmca"): {"network": {"positions": False}},
    ("workload", "channel-set"): {
        "features": {"sets": ["channel-set", "rhythm"], "context_s": [5]},
        "network": {"positions": True},
        "training": {"level_shift": 1.0},
    },
    ("imagery", "tangent"): {
        "features": {"shrinkage": 0.01, "split_hz": [11, 14], "leading_s": [1]},
        "network": {"dropout": 0.5},
        "training": {"mirror": ["left", "right"], "weight_decay": 5.0},
    },
    ("imagery", "sandwich"): _SANDWICH_ON_IMAGERY,
    ("imagery", "sandwich-mmd"): _SANDWICH_ON_IMAGERY,
    ("imagery", "sandwich-averaged"): _SANDWICH_ON_IMAGERY,
    ("imagery", "hfmca"): {
        "pretraining": {"augmentations": _WAVEFORM_AUGMENTATIONS},
    },
}
"""What changes when one task meets one method."""
