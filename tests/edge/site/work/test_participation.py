"""A site's side of the strategies, and what it keeps between rounds, on synthetic EEG."""

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion_models.examples import Examples
from nasion_protos.wire.tensors import encode_tensors
from nasion_protos.wire.updates import CONTROL
from tests.support import site_folders
from tests.support.site_folders import LABELS
from tests.support.synthetic_sites import write_edf, write_site

SETTINGS_OF_STUDY = ["training.steps=20", "training.learning_rate=0.003", "federation.rounds=9"]


@pytest.fixture
def site(tmp_path):
    return site_folders.new_site(tmp_path)


def taking_part(site, *overrides):
    return site_folders.taking_part(site, *SETTINGS_OF_STUDY, *overrides)


def changes(update):
    parts = (v.ravel() for n, v in sorted(update.tensors.items()) if not n.startswith(CONTROL))
    return np.concatenate(list(parts))


def test_fedprox_keeps_a_site_nearer_the_shared_model_and_without_a_penalty_is_fedavg(site):
    def moved(*overrides):
        participation, broadcast = taking_part(site, *overrides)
        return np.linalg.norm(changes(participation.work(1, broadcast, trains=True)))

    free, some, strong = (
        moved("federation.strategy=fedprox", f"federation.proximal={mu}") for mu in (0, 1, 100)
    )
    assert moved("federation.strategy=fedavg") == free > some > strong


def test_scaffold_corrects_a_sites_gradient_by_the_shared_control_variate_minus_its_own(site):
    scaffold, broadcast = taking_part(site, "federation.strategy=scaffold")
    own = {
        n: v for n, v in scaffold.work(1, broadcast, trains=True).tensors.items() if CONTROL in n
    }
    fedavg, weights = taking_part(site, "federation.strategy=fedavg")
    np.testing.assert_array_equal(
        changes(scaffold.work(2, broadcast | own, trains=True)),
        changes(fedavg.work(2, weights, trains=True)),
    )
    steep = {name: values + 1000 for name, values in own.items()}
    assert (changes(scaffold.work(2, broadcast | steep, trains=True)) < 0).all()


def test_a_site_that_restarts_sends_the_same_update_again(site):
    overrides = "federation.strategy=scaffold", "federation.holdout=0.5"
    participation, broadcast = taking_part(site, *overrides)
    *_, last = (participation.work(number, broadcast, trains=True) for number in (1, 2, 3))
    again = taking_part(site, *overrides)[0].work(3, broadcast, trains=True)
    assert last.report.alone is not None
    assert again.report == last.report
    assert encode_tensors(again.tensors) == encode_tensors(last.tensors)


def test_the_held_out_subjects_stay_the_same_when_others_arrive(site):
    participation, _ = taking_part(site, "federation.holdout=0.5")
    write_site(site.data, LABELS, 128, subjects=["a", "b"], seed=2, duration_s=60)
    report = participation.trainer().sums().report
    assert (report.subjects, report.held_out_subjects) == (3, 1)


def test_a_recording_is_taken_up_once_its_subfolder_names_the_right_unit(site):
    millivolts = synthesize(LABELS, 128, 60, seizures=[(30, 20)], seed=3) / 1000
    write_edf(site.data / "s03" / "a.edf", LABELS, 128, millivolts / 10, [(30, 20, "seizure")])
    participation, _ = taking_part(site, "federation.holdout=0")
    assert participation.trainer().sums().report.subjects == 2
    (site.data / "s03" / "nasion.toml").write_text('[recordings]\nunit = "mV"\n')
    assert participation.trainer().sums().report.subjects == 3


def test_a_class_that_fills_a_twentieth_of_a_percent_fills_half_of_the_batches():
    labels = (np.arange(100_000) < 50).astype(np.int64)
    examples = Examples({"vector": labels[:, None]}, labels, 0 * labels, np.zeros(100_000, bool))
    batch = examples.draw(4000, np.random.default_rng(0), classes=2)
    assert batch.inputs["vector"].mean() == pytest.approx(0.5, abs=0.03)
