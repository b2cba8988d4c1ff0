"""Any study, valid or nearly so, ends in a result or in one clear message.

Studies are drawn from the schema, and run on a few seconds of synthetic EEG through `simulate`,
the approval text and the report. Exporting and drawing are slow, so most draws leave them out.
"""

import json
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import annotated_types
import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion.report import simulation_report
from nasion.simulation.start_from import starting_from
from nasion.simulation.studies import load_study, plan_for
from nasion.workflows import simulate as simulation
from nasion_coordinator.aggregation.strategies import STRATEGIES
from nasion_edge.site.privacy.disclosure import describe
from nasion_edge.site.state.offers import remember_offer
from nasion_protos.base.errors import NasionError
from nasion_protos.study.presets import METHODS
from nasion_protos.study.protections import secured
from nasion_protos.study.schema import Federation, Privacy
from tests.support.site_folders import new_site
from tests.support.synthetic_sites import write_edf, write_site

LABELS = ["C3-P3", "C4-P4", "F3-C3"]
BRIEF = ["federation.rounds=2", "training.steps=1", "training.batch_size=4", "signal.step_s=2"]
FIGURES = ("_learning_figures", "_score_figures", "figures_on_signal")
FIGURE = ("electrodes_figure", "embedding_figure", "middle_figure")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("sites")
    made = {
        name: write_site(root / name, LABELS, 128, subjects=count, seed=count, duration_s=24)
        for name, count in [("north", 3), ("south", 2), ("east", 1)]
    }
    write_edf(root / "archive" / "a" / "a.edf", LABELS, 128, synthesize(LABELS, 128, 30, seed=9))
    return made | {"archive": root / "archive"}


def number_for(section, key, rng):
    """Mostly one between the schema's bounds, often a bound itself, and seldom one beyond."""
    marks = section.model_fields[key].metadata or [annotated_types.Ge(0), annotated_types.Lt(1)]
    low, high = (
        next((getattr(mark, name) for mark in marks for name in names if hasattr(mark, name)), 100)
        for names in [("ge", "gt"), ("le", "lt")]
    )
    inside = np.exp(rng.uniform(np.log(max(low, high * 1e-4)), np.log(high)))
    return float(rng.choice([inside, low, high, -low, 2 * high], p=[0.68, 0.14, 0.14, 0.02, 0.02]))


def draw(seed, folders):
    """A method, overrides and sites."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    method, is_noised = one_of(*METHODS), rng.random() < 0.45
    chances = {
        "federation.strategy": (0.6, one_of(*STRATEGIES)),
        "federation.holdout": (0.1 if is_noised else 0.6, one_of(0, 0.01, 0.34, 0.5, 0.99)),
        "federation.weighting": (0.1, "size"),
        "federation.bits": (0.1, 8),
        "federation.min_sites": (0.2, one_of(1, 1, 2, 3, 5)),
        "privacy.secure_aggregation": (0.3, one_of("true", "false")),
        "privacy.unit": (0.3 if is_noised else 0.02, "window"),
        "privacy.public_start": (0.02, "true"),
        "training.personalise_steps": (0.1, 1),
        "training.optimiser": (0.2, "sgd"),
    }
    for key in ("fraction", "clip_norm", "trim", "server_learning_rate"):
        chances[f"federation.{key}"] = 0.1, number_for(Federation, key, rng)
    for key in ("delta", "sample_rate", "gradient_norm", "divisor"):
        chances[f"privacy.{key}"] = 0.3 if is_noised else 0.01, number_for(Privacy, key, rng)
    chances["privacy.epsilon"] = is_noised, number_for(Privacy, "epsilon", rng)
    settings = {key: value for key, (chance, value) in chances.items() if rng.random() < chance}

    sites = [*folders][: one_of(1, 2, 3, 3)]
    if "pretraining" in METHODS[method]:
        rounds = 0 if is_noised and rng.random() < 0.9 else 1
        settings |= {
            "pretraining.rounds": rounds,
            "pretraining.steps": 1,
            "pretraining.batch_size": 4,
        }
        sites += ["archive"] * (rounds and rng.random() < 0.5)
    if method == "mixeeg" and is_noised and rng.random() < 0.9:
        settings["training.mixup"] = "none"
    elif method == "mixeeg" and rng.random() < 0.5:
        settings["adaptation.targets"] = "[archive]"
        sites.append("archive")
    overrides = [*BRIEF, *(f"{key}={value}" for key, value in settings.items())]
    return method, overrides, {name: folders[name] for name in sites}


def without_export_and_figures():
    stack, empty = ExitStack(), simulation_report.Figure("", "", "", [])
    for module, names, result in [
        (simulation, ["export_shared"], (b"", {})),
        (simulation, ["export_graph"], b""),
        (simulation_report, FIGURES, []),
        (simulation_report, FIGURE, empty),
    ]:
        for name in names:
            stack.enter_context(mock.patch.object(module, name, return_value=result))
    return stack


def outcome_of(seed, folders, site, out, *, whole):
    method, overrides, sites = draw(seed, folders)
    print(f"Draw {seed}: {method}, {' '.join(overrides)}, on {', '.join(sites)}", flush=True)
    defaults = {"federation": {"min_sites": min(2, len(sites))}}
    try:
        study = load_study("seizure", method=method, overrides=overrides, defaults=defaults)
        study = secured(starting_from(study, None)[0], len(sites))
        assert describe(remember_offer(site, seed, plan_for(study).model_dump_json()))
        with ExitStack() if whole else without_export_and_figures():
            simulation.simulate(study, sites, out, lambda *_: None)
    except NasionError as error:
        assert len(str(error).split()) > 4
        assert "\n" not in str(error)
        return "message"
    metrics = json.loads((out / "metrics.json").read_bytes(), parse_constant=pytest.fail)
    assert metrics["sites"].keys() == sites.keys()
    assert ">None<" not in (out / "report.html").read_text("utf-8")
    for said in metrics["sites"].values():
        assert (said["epsilon"] or 0) <= (study.privacy.epsilon or 0) + 1e-9
    return "result with noise" if study.privacy.epsilon else "result"


def outcomes_of(seeds, folders, scratch, *, whole_every):
    site = new_site(scratch / "site", subjects=0)
    return Counter(
        outcome_of(
            seed, folders, site, scratch / "out", whole=seed % whole_every == whole_every - 1
        )
        for seed in seeds
    )


def test_a_few_drawn_studies_end_in_a_result_or_a_message(folders, tmp_path):
    assert outcomes_of(range(12), folders, tmp_path, whole_every=100).keys() - {"message"}


@pytest.mark.slow
def test_300_drawn_studies_end_in_a_result_or_a_message(folders, tmp_path):
    outcomes = outcomes_of(range(300), folders, tmp_path, whole_every=60)
    print(outcomes)
    assert min(outcomes[each] for each in ("message", "result", "result with noise")) >= 30
