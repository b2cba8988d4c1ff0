"""Studies of a few numbers, for testing the coordinator without torch or EEG."""

import numpy as np
import onnx

from nasion_coordinator.aggregation.round import Round, first_checkpoint
from nasion_models.onnx_files.model_file import WEIGHT_PREFIX
from nasion_protos.study.plan import Plan
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import Report, Update

WEIGHTS = {"kernel": np.float32([[1, 2, 3], [4, 5, 6]]), "gain": np.array(0.5, np.float32)}
SUMS = {"vector": np.array([[10.0, 10], [10, 20], [50, 130]])}


def tiny_plan(*, seed=0, secure=None, **federation):
    study = Study(
        name="tiny",
        method="channel-set",
        seed=seed,
        labels={"rest": [], "event": ["event"]},
        features={"sets": ["channel-set"]},
        network={"name": "linear"},
        federation={"rounds": 3, "min_sites": 2} | federation,
        privacy={"secure_aggregation": secure},
    )
    return Plan(study=study, columns={"vector": ("first", "second")})


def report(windows=10, **others):
    return Report(windows=(windows - 1, 1), subjects=1, **others)


def filled(template, value):
    return {name: np.full_like(array, value) for name, array in template.items()}


def drawn(template, rng):
    return {name: np.array(rng.normal(size=a.shape), np.float32) for name, a in template.items()}


def after_scaling(plan, sites, *, holding_out=()):
    """The checkpoint from which round 1 starts."""
    zeroth = Round(plan, first_checkpoint(plan, WEIGHTS))
    for site in sites:
        zeroth.add(site, Update(SUMS, report(held_out_subjects=int(site in holding_out))))
    return zeroth.close()


def start_study(store, plan, weights=WEIGHTS, **options):
    """Submit a study whose network is already built. Its graph holds nothing but the weights."""
    stored = [onnx.numpy_helper.from_array(a, WEIGHT_PREFIX + n) for n, a in weights.items()]
    graph = onnx.helper.make_model(onnx.helper.make_graph([], "tiny", [], [], stored))
    number = len(store.studies()) + 1  # first, or a serving coordinator would build its own
    store.start(number, graph.SerializeToString(), first_checkpoint(plan, weights))
    assert store.submit(plan, **options) == number
    return number
