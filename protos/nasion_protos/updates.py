"""What passes between a site and the coordinator in a round, whatever carries it."""

import hashlib
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from google.protobuf.json_format import MessageToDict
from pydantic import Field, ValidationError

from nasion_protos.arrays import Tensors
from nasion_protos.study import Section
from nasion_protos.tensors import TransferError
from nasion_protos.v1 import federation_pb2 as wire

CONTROL = "control/"
"""The prefix of SCAFFOLD's control variates, in both directions."""
AVERAGES = "averages/"
"""The prefix of a target site's averages: from it in round 0, then to every site that trains."""
MOST_AVERAGES = 1024

Count = Annotated[int, Field(ge=0, lt=2**32)]
Proportion = Annotated[float, Field(ge=0, le=1)]


class Scores(Section):
    """Over the windows of a site's held-out subjects."""

    auroc: Proportion
    balanced_accuracy: Proportion
    loss: float = Field(ge=0)


class Report(Section):
    """All that a site says about its data."""

    windows: tuple[Count, ...] = Field(max_length=64)
    """Training windows per class. All 0 from a site that gives no labels."""
    subjects: Count
    held_out_subjects: Count = 0
    unlabelled_windows: Count = 0
    """Those that pretraining uses besides."""
    training_loss: float | None = None
    federated: Scores | None = None
    """Of the weights that this round started from."""
    alone: Scores | None = None
    """Of the model that the site would have by then without the others."""


@dataclass(frozen=True)
class Update:
    tensors: Tensors
    """Scaling sums in round 0, then changes of weights. Empty from a site that only scores."""
    report: Report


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
