"""How an evaluation splits its subjects, and what it compares."""

from dataclasses import dataclass
from typing import Literal

from nasion_protos.base.errors import InputError, suggest

ALONE, FEDERATED, POOLED, LOGISTIC = "alone", "federated", "pooled", "logistic"
COMPARED = (ALONE, FEDERATED, POOLED)

Folds = int | Literal["loso", "sites"]


@dataclass(frozen=True)
class Design:
    folds: Folds = 4
    subject_sites: bool = False
    """Whether each training subject federates as a site of its own."""
    seeds: int = 3
    compare: tuple[str, ...] = COMPARED
    label_share: float = 1.0
    """How much of the training subjects' labelled time keeps its labels."""
    known_trials: int = 0
    """How many of each test subject's windows per class are trained on, and not tested."""

    @property
    def arms(self) -> tuple[str, ...]:
        """The logistic regression is always there, as the figure to beat."""
        return (*self.compare, LOGISTIC)

    def seeds_from(self, first: int) -> list[int]:
        return [(first + offset) % 2**32 for offset in range(self.seeds)]


def parse_design(
    folds: str,
    seeds: int,
    compare: str,
    *,
    subject_sites: bool,
    label_share: float = 1.0,
    known_trials: int = 0,
) -> Design:
    if not 0 < label_share <= 1:
        raise InputError(
            f"--label-share {label_share:g}: give more than 0, up to 1 for all labels."
        )
    if not 1 <= seeds <= 1000:
        raise InputError(f"--seeds {seeds}: give how many seeds to average, from 1 to 1000.")
    wanted = [word.strip().casefold() for word in compare.split(",")]
    for word in wanted:
        if word not in COMPARED:
            raise InputError(f'--compare {compare}: unknown "{word}". {suggest(word, COMPARED)}')
    arms = tuple(arm for arm in COMPARED if arm in wanted)
    design = Design(_parse_folds(folds), subject_sites, seeds, arms, label_share, known_trials)
    if design.folds == "sites" and arms == (ALONE,):
        raise InputError(
            "--folds sites: a site that is left out cannot train alone. "
            "Add federated or pooled to --compare."
        )
    return design


def _parse_folds(text: str) -> Folds:
    word = text.strip().casefold()
    if word == "loso":
        return "loso"
    if word == "sites":
        return "sites"
    if word.isdecimal() and len(word) < 10 and int(word) >= 2:
        return int(word)
    raise InputError(
        f"--folds {text}: give a number from 2, loso (leave one subject out), "
        "or sites (leave one site out)."
    )
