"""A run's name, from everything that its result depends on."""

import hashlib
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from nasion.evaluation.folds import Sites
from nasion.evaluation.runs.arms import Run

_TRAINING_CODE = {
    "nasion": ("simulation/federate.py", "evaluation/runs/*.py"),
    "nasion_coordinator": ("aggregation/**/*.py", "state/history.py"),
    "nasion_edge": ("training/**/*.py", "inference/alarms.py", "inference/event_scores.py"),
    "nasion_models": ("**/*.py",),
    "nasion_protos": ("wire/*.py", "alarms/*.py", "study/schema.py"),
}


def run_file_name(run: Run) -> str:
    ingredients = (
        code_digest(),
        run.study.model_dump_json(exclude={"name"}),
        _described(run.training),
        _described(run.test),
    )
    key = hashlib.sha256(repr(ingredients).encode()).hexdigest()[:32]
    return f"{run.arm}-{key}.safetensors"


@cache
def code_digest() -> str:
    """A run from other code is never reused, and nobody has a version to remember to raise."""
    digest = hashlib.sha256(version("nasion").encode())
    for package, patterns in _TRAINING_CODE.items():
        for pattern in patterns:
            for path in sorted(Path(str(files(package))).glob(pattern)):
                digest.update(path.read_bytes())
    return digest.hexdigest()


def _described(sites: Sites) -> list[object]:
    # A feature file is named after the recording's content and all that shaped its features.
    return [
        (
            *(site, each.subject, str(each.path), each.features.stem.name, each.events),
            hashlib.sha256(each.labels.tobytes()).hexdigest(),
        )
        for site, recordings in sites.items()
        for each in recordings
    ]
