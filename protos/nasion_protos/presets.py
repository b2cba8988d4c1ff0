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
    "montagefl": {
        "features": {"sets": ["stream-a", "stream-b"]},
        "network": {"name": "montagefl"},
    },
}

TUNED: dict[tuple[str, str], Settings] = {}
"""What changes when one task meets one method."""
