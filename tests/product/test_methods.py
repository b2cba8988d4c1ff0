"""Every method, whole: trained over gRPC by sites with different montages, then run live.

The EEG is synthetic. The site "archive" has no labels.
"""

import hashlib
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nasion.demo.synthetic import synthesize
from nasion.simulation.federate import federate, window_probabilities
from nasion.simulation.sites import load_sites
from nasion.simulation.start_from import method_of
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.bedside.observations import Window
from nasion_edge.bedside.stream_loop import watch_stream
from nasion_edge.inference.model import load_model
from nasion_edge.inference.predictor import joined, predict_recording
from nasion_edge.recorder.bdf_writer import BdfWriter
from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from nasion_edge.training.dataset import load_dataset
from nasion_models.onnx_files.model_file import weights_in
from tests.support.commands import nasion, wait_for
from tests.support.federations import federation
from tests.support.lsl_streams import in_background, replaying
from tests.support.synthetic_sites import write_edf, write_site

BRIEF = ["federation.rounds=2", "training.steps=6", "training.batch_size=16"]
PRETRAINED = [*BRIEF, "pretraining.rounds=2", "pretraining.steps=2", "pretraining.batch_size=16"]
STUDIES = {
    "tangent": [*BRIEF, "privacy.secure_aggregation=false"],
    "montagefl": [*BRIEF, "privacy.secure_aggregation=false"],
    "mixeeg": [*BRIEF, "network.name=cnn", "adaptation.targets=[archive]"],
    "hfmca": [*PRETRAINED, "federation.min_sites=3"],
    "graph-lstm": [*PRETRAINED, "federation.min_sites=3", "federation.strategy=scaffold"],
}
BEDSIDE = ["Fz", "F3", "C3", "Cz", "C4", "P4", "O2"]


def options(method):
    return ["--method", method, *(f"--set={override}" for override in STUDIES[method])]


def simulated(study, folders, **arguments):
    return federate(plan_for(study), load_sites(folders, study, lambda *_: None), **arguments)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    north = ["Fp1", "F3", "C3", "P3", "Cz", "C4"]
    archive = ["F4", "C4", "P4", "T4"]
    write_edf(
        root / "archive" / "s01" / "a.edf", archive, 160, synthesize(archive, 160, 60, seed=3)
    )
    return {
        "north": write_site(root / "north", north, 250, subjects=2, seed=1, duration_s=60),
        "south": write_site(root / "south", ["C3-P3", "C4-P4"], 128, subjects=1, seed=2),
        "archive": root / "archive",
    }


@pytest.fixture(scope="module")
def real(tmp_path_factory, folders):
    with federation(tmp_path_factory.mktemp("federation"), folders) as real:
        yield real


@pytest.fixture(scope="module")
def trained(real):
    models = {}

    def model_of(method):
        if method not in models:
            real.submit("seizure", *options(method))
            if method == "mixeeg":
                approve_as_target(real)
            models[method] = real.finish()
        return models[method]

    return model_of


def approve_as_target(real):
    """Although the site joined with --auto-approve."""
    real.wait_for(lambda: "The averages of the target archive are needed" in real.study()["note"])
    real.wait_for(lambda: "this site is a target" in real.log("archive"))
    assert "averages" not in nasion("site", "audit", real.root / "archive").stdout
    assert "this site is a target" not in real.log("north")
    nasion("site", "approve", real.root / "archive")


@pytest.fixture(scope="module")
def bedside(tmp_path_factory):
    """A fourth montage and rate, with a gap, and a stretch in which all channels are flat."""
    path = tmp_path_factory.mktemp("bedside") / "s09" / "night.bdf"
    path.parent.mkdir()
    samples = synthesize(BEDSIDE, 200, 60, seizures=[(40, 15)], seed=9)
    samples[:, 2000:2600] = 0
    writer = BdfWriter(path, BEDSIDE, 200)
    writer.write(samples[:, :6000])
    writer.skip_to(100)
    writer.write(samples[:, 6000:])
    writer.finish()
    return path


@pytest.mark.parametrize("method", STUDIES)
def test_a_real_federation_gives_the_weights_of_a_simulated_one(method, trained, folders, real):
    study = load_study("seizure", method=method, overrides=STUDIES[method])
    takes_archive = study.pretraining.rounds or study.adaptation.targets
    taking_part = {n: path for n, path in folders.items() if n != "archive" or takes_archive}
    found = weights_in((model := trained(method)).read_bytes())
    expected = simulated(study, taking_part, secrets=real.secrets_for(model)).weights
    assert "head.weight" in found
    for name, value in found.items():
        assert_array_equal(value, expected[name], name)


@pytest.mark.parametrize("method", STUDIES)
def test_torch_predict_and_live_agree_on_a_montage_that_no_site_has(
    method, trained, bedside, tmp_path
):
    model = load_model(trained(method))
    predicted = joined(predict_recording(model, read_recording(bedside)), 2).probabilities
    assert np.isnan(predicted).any()
    assert np.nanstd(predicted[:, 1]) > 1e-4

    (labelled,) = load_dataset(scan_folder(bedside.parents[1]), model.study, tmp_path).recordings
    weights = weights_in(trained(method).read_bytes())
    assert_allclose(window_probabilities(model.card, weights, labelled), predicted, atol=1e-4)

    updates = []
    with (
        replaying(bedside, speed=200) as name,
        in_background(watch_stream, model, name, on_update=updates.append),
    ):
        wait_for(lambda: sum(isinstance(each, Window) for each in updates) >= len(predicted))
    windows = (each.probabilities for each in updates if isinstance(each, Window))
    live = [list(each.values()) if each else [np.nan] * 2 for each in windows]
    assert_allclose(live, predicted, atol=1e-4)


def test_a_site_without_labels_pretrains_and_receives_the_final_model(trained, real):
    exported = trained("hfmca").read_bytes()
    (study,) = (
        each for each in real.status()["studies"] if each["id"] == int(trained("hfmca").stem[6:])
    )
    assert (study["round"], study["rounds"]) == (4, 4)
    took_part = [
        sorted(name for name, said in each["sites"].items() if said["training_loss"] is not None)
        for each in study["history"]
    ]
    assert took_part[0] == ["archive", "north", "south"]
    assert took_part[-1] == ["north", "south"]
    kept = (real.root / "archive" / "studies").glob
    real.wait_for(lambda: exported in [path.read_bytes() for path in kept("*/model.onnx")])


def test_a_target_sites_audit_log_records_its_averages_and_it_never_trains(trained, real):
    number = int(trained("mixeeg").stem[6:])
    logged = json.loads(nasion("site", "audit", real.root / "archive", "--json").stdout)
    kinds = {each["kind"] for each in logged["entries"] if each.get("study") == number}
    assert "feature sums, and readable window averages" in kinds
    assert not any("weight changes" in kind for kind in kinds)
    shared = real.folder.store.resume(number)[1].memory["averages/vector"]
    assert len(shared) == 5  # 57 windows, none of which is in two
    assert "averages are patient data" in nasion("site", "audit", real.root / "archive").stdout
    assert "weight changes" in nasion("site", "audit", real.root / "north").stdout


def test_a_study_starts_from_an_earlier_model_and_keeps_its_scaling(trained, real, folders):
    earlier = trained("montagefl")
    probe = ["training.freeze_encoder=true", "seed=5"]
    extra = [f"--set={each}" for each in probe]
    later = real.train("seizure", *options("montagefl"), *extra, "--start-from", earlier)
    before, after = weights_in(earlier.read_bytes()), weights_in(later.read_bytes())
    changed = {name for name in after if not np.array_equal(before[name], after[name])}
    assert changed == {"head.weight", "head.bias"}
    study = load_model(later).study
    assert study.start_from == hashlib.sha256(earlier.read_bytes()).hexdigest()
    labelled = {name: folders[name] for name in ("north", "south")}
    twin = simulated(study, labelled, earlier_model=earlier.read_bytes())
    assert_array_equal(twin.weights["head.weight"], after["head.weight"])

    assert method_of(earlier) == "montagefl"  # for a study that names none
    other = "seizure", "--method=channel-set", "--start-from", earlier
    refusal = nasion("coordinator", "submit", real.coordinator, *other, expect=2)
    assert "its weights are for features.sets" in refusal.stderr


def test_pretraining_changes_the_encoder_but_not_the_head_and_reads_no_label(folders):
    study = load_study("seizure", method="graph-lstm", overrides=PRETRAINED)
    sites = load_sites(folders, study, lambda *_: None)
    flipped = {n: [replace(r, labels=r.labels[::-1]) for r in own] for n, own in sites.items()}
    sent = []

    def note(site, round, update):
        if (site, round) == ("north", 2):
            sent.append(update.tensors)
        return update

    for each in (sites, flipped):
        federate(plan_for(study), each, in_transit=note)
    assert sent[0]["encoder.first.own.weight"].any()
    assert not sent[0]["head.weight"].any()
    for name in sent[0]:
        assert_array_equal(sent[0][name], sent[1][name])


def test_a_simulation_in_which_no_site_gives_labels_is_refused(folders, tmp_path):
    site = f"archive={folders['archive']}"
    refusal = nasion(
        "simulate", "seizure", "--method=hfmca", "--site", site, "--out", tmp_path, expect=2
    )
    assert "No site gives labels" in refusal.stderr
