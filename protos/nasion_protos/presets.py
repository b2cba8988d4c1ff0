"""Built-in tasks and methods: the settings that a study starts from."""

from typing import Any

Settings = dict[str, Any]

TASKS: dict[str, Settings] = {
    "seizure": {
        "method": "channel-set",
        "labels": {"background": [], "seizure": ["seizure", "sz", "sz_*"]},
        "events": {"label": "seizure"},
    },
    "imagery": {
        "method": "tangent",
        "labels": {"left": ["T1", "left"], "right": ["T2", "right"]},
        "signal": {"band_hz": [8, 26], "window_s": 3, "step_s": 0.5, "cue_s": 0.5},
    },
    "workload": {
        "method": "channel-set",
        "labels": {"rest": ["rest"], "arithmetic": ["arithmetic"]},
        "features": {"baseline": "subject"},
    },
}

DEFAULT_METHOD = "channel-set"

METHODS: dict[str, Settings] = {
    "channel-set": {
        "features": {"sets": ["channel-set"]},
        "network": {"name": "channel-set"},
    },
    "tangent": {
        "signal": {
            "band_hz": [8, 26],
            "montage": "native",
            "channels": [
                *("FC1", "FC2", "C5", "C3", "C1", "Cz", "C2", "C4", "C6"),
                *("CP3", "CP1", "CPz", "CP2", "CP4"),
            ],
        },
        "features": {"sets": ["tangent"]},
        "network": {"name": "linear", "width": 8},
    },
    "montagefl": {
        "features": {"sets": ["stream-a", "stream-b"]},
        "network": {"name": "montagefl"},
    },
}

TUNED: dict[tuple[str, str], Settings] = {}
"""What changes when one task meets one method."""
