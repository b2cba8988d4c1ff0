"""Seizure-free sites, redrawn pools, hard negatives and steps, on synthetic EEG."""

from dataclasses import replace

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.recordings.recording import Event
from nasion_edge.training import trainer
from nasion_edge.training.dataset import load_dataset, require_fit
from nasion_edge.training.hard_negatives import with_hard_negatives
from nasion_edge.training.selection import Pool, choose_holdout
from nasion_edge.training.synthetic.examples import synthetic_windows
from nasion_models.classifier import build_classifier, probabilities_of, weights_of
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import default_cache
from tests.support.synthetic_sites import write_edf, write_event_free_site

STUDY = load_study("seizure", overrides=["training.synthetic=0"])
PLAN = plan_for(STUDY)
WEIGHTS = weights_of(build_classifier(PLAN))


def loaded(folder):
    return load_dataset(scan_folder(folder), STUDY, default_cache()).recordings


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    """Ten minutes, with a seizure from 300 s to 330 s."""
    folder = tmp_path_factory.mktemp("patient")
    samples = synthesize(["C3-P3"], 128, 600, seizures=[(300, 30)], seed=0)
    write_edf(folder / "p" / "p.edf", ["C3-P3"], 128, samples, [(300, 30, "seizure")])
    return loaded(folder)


def test_a_sleep_lab_that_marks_all_as_free_of_events_trains_and_holds_out_a_quarter(tmp_path):
    recordings = loaded(
        write_event_free_site(tmp_path, ["C3-A2"], 128, subjects=8, seed=0, duration_s=20)
    )
    require_fit(recordings, STUDY, "lab", tmp_path)
    assert {each.features.layout for each in recordings} == {("C3-A2",)}
    assert len(choose_holdout(recordings, STUDY)) == 2


def test_a_recording_that_nobody_marked_is_not_taken_as_free_of_events(tmp_path):
    write_event_free_site(tmp_path, ["C3-P3"], 128, subjects=2, seed=0)
    samples = synthesize(["C3-P3"], 128, 20, seed=5)
    write_edf(tmp_path / "new" / "new.edf", ["C3-P3"], 128, samples, [(5, 10, "Anfall")])
    with pytest.raises(InputError, match=r"nothing says that .*new\.edf is free"):
        require_fit(loaded(tmp_path), STUDY, "lab", tmp_path)


def test_a_pool_that_overflows_is_drawn_anew_but_keeps_seizures_and_rejected_alarms(patient):
    marked = replace(patient[0], events=(*patient[0].events, Event(100, 10, "rejected_muscle")))
    pool = Pool([marked], STUDY, most_bytes=200 * marked.features.record.itemsize)
    first, again, second = pool.draw(1), pool.draw(1), pool.draw(2)
    assert pool.is_sampled and len(first) < 200
    assert np.array_equal(first.inputs["channels"], again.inputs["channels"])
    assert not np.array_equal(first.inputs["channels"][:20], second.inputs["channels"][:20])
    for each in (first, second):
        assert ((each.labels == 1).sum(), each.mining[1].sum()) == (30, 10)


def test_half_the_background_is_drawn_by_how_much_the_model_takes_it_for_a_seizure(patient):
    weights = {
        name: 3 * value if "scaling" not in name else value for name, value in WEIGHTS.items()
    }
    examples = Pool(patient, STUDY).draw()
    mined = with_hard_negatives(examples, PLAN, weights)
    suspicion = probabilities_of(build_classifier(PLAN, weights), examples.inputs)[:, 1]
    rows = np.arange(len(examples))
    assert not mined.hardness[(rows >= 270) & (rows < 390)].any()  # the seizure and its tolerance
    numbered = replace(mined, inputs={"row": rows[:, None]})
    drawn = numbered.draw(200_000, np.random.default_rng(0), classes=2).inputs["row"].ravel()
    background = examples.labels == 0
    hard = suspicion * ((rows < 270) | (rows >= 390))
    expected = np.cumsum(background / background.sum() + hard / hard.sum()) / 4
    found = np.cumsum(np.bincount(drawn, minlength=len(rows)) * background) / len(drawn)
    assert np.abs(found - expected).max() < 0.005


def test_a_rejected_alarm_is_a_hard_negative_even_in_a_study_that_does_not_mine(patient):
    study = load_study("seizure", overrides=["training.hard_negatives=0"])
    marked = replace(patient[0], events=(*patient[0].events, Event(100, 10, "rejected")))
    mined = with_hard_negatives(Pool([marked], study).draw(), plan_for(study), WEIGHTS)
    assert np.flatnonzero(mined.hardness).tolist() == [*range(98, 108)]


@pytest.mark.parametrize(("per_step", "steps"), [(0, 2), (1000, 2), (100, 5), (1, 20)])
def test_steps_follow_the_data_up_to_tenfold_and_go_no_farther(
    patient, monkeypatch, per_step, steps
):
    settings = ["training.synthetic=0", "training.steps=2", f"training.windows_per_step={per_step}"]
    study, calls, train = load_study("seizure", overrides=settings), [], trainer.train
    monkeypatch.setattr(trainer, "train", lambda *a, **k: calls.append(k) or train(*a, **k))
    trainer.Trainer(plan_for(study), "a", patient, frozenset()).work(1, WEIGHTS, {}, trains=True)
    assert calls[0]["steps"] == steps
    assert steps * calls[0]["learning_rate"] == pytest.approx(2 * study.training.learning_rate)


def test_synthetic_seizures_last_and_repeat_more_than_synthetic_artefacts():
    windows = synthetic_windows(STUDY, 32)
    values = dict(zip(PLAN.columns["channels"], windows["values"].astype(float).T, strict=True))
    tone = windows["excerpts"] >= 32
    artefact = (windows["excerpts"] % 2 == 1) & ~tone
    assert np.isfinite(windows["values"]).all() and not windows["is_seizure"][artefact | tone].any()
    for column in ("discharge/periodicity/mean_2", "discharge/lasting_spectrum/mean_2"):
        seizures, artefacts = values[column][windows["is_seizure"]], values[column][artefact]
        assert np.median(seizures) > np.quantile(artefacts, 0.6)
    # Only a tone repeats even better, so that rhythm alone cannot mean a seizure.
    periodicity = values["discharge/periodicity/mean_2"]
    assert np.median(periodicity[tone]) > np.median(periodicity[windows["is_seizure"]])


def test_a_study_with_its_own_threshold_or_network_keeps_them():
    assert (
        load_study("seizure", overrides=["events.start_above=0.7"]).events.false_alarms_per_day == 0
    )
    own = load_study("seizure", overrides=["network.name=mlp", "features.sets=[stream-a]"])
    assert (own.method, own.training.synthetic) == ("channel-set", 0)
