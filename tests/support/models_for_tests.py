"""Model files without a federation."""

import shutil
from functools import cache

from filelock import FileLock

from nasion.simulation.studies import load_study, plan_for
from nasion_models.classifier import build_classifier, weights_of
from nasion_models.onnx_files.export import export_graph
from nasion_models.onnx_files.model_file import model_file
from nasion_protos.base.electrodes import TEN_TWENTY
from nasion_protos.base.files import default_cache
from tests.support.commands import nasion
from tests.support.synthetic_sites import write_site


@cache
def _content(task, method, overrides):
    plan = plan_for(load_study(task, method=method, overrides=overrides))
    # First weights are small, and would give nearly the same probability for every window.
    weights = {
        name: value if name.startswith("scaling.") else 2 * value
        for name, value in weights_of(build_classifier(plan)).items()
    }
    return model_file(export_graph(plan), plan, weights, round=1, sites=1)


def write_model(path, task="seizure", *, method=None, overrides=()):
    """The real graph with its first, untrained weights."""
    path.write_bytes(_content(task, method, tuple(overrides)))
    return path


def write_trained_model(path):
    """A detector of synthetic seizures, trained once for all of the tests' processes."""
    (folder := default_cache() / "trained-for-tests").mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        if not (folder / "out" / "model.onnx").exists():
            data = write_site(
                folder / "data", TEN_TWENTY[:11], 250, subjects=10, seed=1, duration_s=150
            )
            brief = "--set=federation.rounds=10"
            nasion("simulate", "seizure", f"--site=a={data}", brief, "--out", folder / "out")
    return shutil.copyfile(folder / "out" / "model.onnx", path)
