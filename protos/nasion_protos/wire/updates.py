"""What passes between a site and the coordinator in a round, whatever carries it."""

import hashlib
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from google.protobuf.json_format import MessageToDict
from pydantic import Field, ValidationError

from nasion_protos.alarms.counts import AlarmCounts
from nasion_protos.base.arrays import Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.study.schema import Section, Study
from nasion_protos.study.versions import Since
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.fixed_point import WEIGHT_LIMIT
from nasion_protos.wire.tensors import TransferError

CONTROL = "control/"
"""The prefix of SCAFFOLD's control variates, in both directions."""
AVERAGES = "averages/"
"""The prefix of a target site's averages: from it in round 0, then to every site that trains."""
MOST_AVERAGES = 1024

Count = Annotated[int, Field(ge=0, lt=2**32)]
Proportion = Annotated[float, Field(ge=0, le=1)]


class RefusedUpdate(NasionError):
    """An update that cannot be used. The round goes on without it."""


class Scores(Section):
    """Over the windows of a site's held-out subjects."""

    auroc: Proportion
    balanced_accuracy: Proportion
    loss: float = Field(ge=0)


class Report(Section):
    """All that a site says about its data."""

    windows: tuple[Count, ...] = Field(max_length=64)
    """Training windows per class. All 0 from a site that gives no labels; none if withheld."""
    subjects: Count
    held_out_subjects: Count = 0
    unlabelled_windows: Count = 0
    """Those that pretraining uses besides."""
    training_loss: float | None = None
    federated: Scores | None = None
    """Of the weights that this round started from."""
    alone: Scores | None = None
    """Of the model that the site would have by then without the others."""
    epsilon: float | None = Field(None, ge=0)
    """What this study has cost so far. Under differential privacy, the rest is withheld."""
    montage: tuple[Annotated[str, Field(max_length=32)], ...] = Field((), max_length=512)
    alarms: Annotated[AlarmCounts | None, Since("0.2.0")] = None
    """Of the weights that this round started from, on the held-out subjects' whole recordings."""


@dataclass(frozen=True)
class Update:
    tensors: Tensors
    """Scaling sums in round 0, then changes of weights. Empty from a site that only scores."""
    report: Report


def check_tensors(tensors: Tensors, template: Tensors, limit: float) -> None:
    if missing := sorted(template.keys() - tensors.keys()):
        raise RefusedUpdate(f"the tensor {missing[0]} is missing")
    if len(tensors) > len(template):
        raise RefusedUpdate("it has tensors that the network lacks")
    for name, expected in template.items():
        found = tensors[name]
        if found.shape != expected.shape or found.dtype != expected.dtype:
            raise RefusedUpdate(
                f"{name} is {found.dtype} {found.shape}, not {expected.dtype} {expected.shape}"
            )
        extremes = float(found.min(initial=0)), float(found.max(initial=0))
        if not all(map(math.isfinite, extremes)):
            raise RefusedUpdate(f"{name} has values that are not finite")
        if max(map(abs, extremes)) > limit:
            raise RefusedUpdate(f"{name} has values beyond ±{limit:g}")


def weight_of(study: Study, round: int, report: Report) -> int:
    """How much a site's update counts."""
    if study.federation.weighting == "equal":
        return 1
    unlabelled = report.unlabelled_windows if round <= study.pretraining.rounds else 0
    return min(max(sum(report.windows) + unlabelled, 1), WEIGHT_LIMIT)


def report_to_wire(report: Report) -> wire.Report:
    return wire.Report(**report.model_dump(exclude_none=True))


def report_from_wire(message: wire.Report) -> Report:
    try:
        return Report.model_validate(
            MessageToDict(
                message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
            )
        )
    except ValidationError as error:
        raise TransferError("its report has values out of range") from error


def seeded(*parts: object) -> np.random.Generator:
    """A generator that depends on these values alone, in every process and on every machine."""
    digest = hashlib.sha256("\0".join(map(str, parts)).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))
