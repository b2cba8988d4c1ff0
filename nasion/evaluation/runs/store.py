"""A finished run on disk: one safetensors file, with JSON in its header, written atomically."""

import json
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from nasion_edge.recordings.recording import Event
from nasion_protos.base.arrays import Floats, Ints, Tensors
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import write_whole
from nasion_protos.study.schema import Events
from nasion_protos.wire.tensors import under_prefix, with_prefix

_PER_WINDOW = ("onsets_s", "labels", "probabilities")

TRAINED_ON, LEFT_OUT = "trained_on", "left_out"
SubjectLosses = dict[str, dict[str, float]]
"""For each of the two roles, each subject's loss, under the path of one of their recordings."""


@dataclass(frozen=True)
class TestedRecording:
    """One recording, judged by a model that never saw its subject."""

    __test__ = False  # despite its name, nothing for pytest to collect

    site: str
    subject: str
    path: Path
    duration_s: float
    events: tuple[Event, ...]
    """As in the recording. `class_events` picks one class's true spans."""
    onsets_s: Floats
    labels: Ints
    """Per window: the class, or -1 if it has none or cannot be judged."""
    probabilities: Floats
    """(windows, classes), NaN where a window cannot be judged."""
    rule: Events | None = None
    """The alarm rule that its model was calibrated to."""


@dataclass(frozen=True)
class Model:
    weights: Tensors
    """For `build_classifier`, except in the arm `logistic`."""
    personal: dict[str, Tensors] = field(default_factory=dict)
    """Each site's fine-tuned weights, if the study asks for them. They are what is tested."""
    best_round: int | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    """As `learning_curves` gives it. Its scores are of `held_out`, never of test subjects."""
    held_out: dict[str, list[str]] = field(default_factory=dict)
    """The training subjects who chose the round."""
    losses: SubjectLosses = field(default_factory=dict)


def save_run(file: Path, model: Model, tested: Sequence[TestedRecording]) -> None:
    arrays = with_prefix("weights/", model.weights)
    for site, weights in model.personal.items():
        arrays |= with_prefix(f"personal/{site}/", weights)
    for place, each in enumerate(tested):
        arrays |= {f"tested/{place}/{name}": getattr(each, name) for name in _PER_WINDOW}
    header = {
        "personal": list(model.personal),
        "best_round": model.best_round,
        "history": model.history,
        "held_out": model.held_out,
        "losses": model.losses,
        "tested": [
            {
                "site": each.site,
                "subject": each.subject,
                "path": str(each.path),
                "duration_s": each.duration_s,
                "events": [astuple(event) for event in each.events],
                "rule": each.rule and each.rule.model_dump(mode="json"),
            }
            for each in tested
        ],
    }
    arrays = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    write_whole(file, save(arrays, {"run": json.dumps(header)}))


def is_stored(file: Path) -> bool:
    """False too for a file that was cut short or overwritten, so that its run is repeated."""
    try:
        with safe_open(file, "numpy") as opened:
            return "run" in (opened.metadata() or {})
    except (OSError, SafetensorError):
        return False


def load_run(file: Path) -> tuple[Model, tuple[TestedRecording, ...]]:
    if not is_stored(file):
        raise InputError(f"{file}: missing or damaged. Repeat `nasion evaluate` to make it anew.")
    with safe_open(file, "numpy") as opened:
        header, names = json.loads(opened.metadata()["run"]), opened.keys()
        arrays = {name: opened.get_tensor(name) for name in names}
    model = Model(
        under_prefix("weights/", arrays),
        {site: under_prefix(f"personal/{site}/", arrays) for site in header["personal"]},
        header["best_round"],
        header["history"],
        header["held_out"],
        header.get("losses", {}),
    )
    tested = tuple(
        TestedRecording(
            each["site"],
            each["subject"],
            Path(each["path"]),
            each["duration_s"],
            tuple(Event(*event) for event in each["events"]),
            **{name: arrays[f"tested/{place}/{name}"] for name in _PER_WINDOW},
            rule=Events.model_validate(each["rule"]) if each.get("rule") else None,
        )
        for place, each in enumerate(header["tested"])
    )
    return model, tested
