"""A model file without a federation: the real graph with its first, untrained weights."""

from functools import cache

from nasion.studies import load_study, plan_for
from nasion_models.classifier import build_classifier, weights_of
from nasion_models.export import export_graph
from nasion_models.model_file import model_file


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
    path.write_bytes(_content(task, method, tuple(overrides)))
    return path
