"""Split learning across processes, on synthetic EEG.

The site "south" is a process of its own. "north" runs in a thread, so that every message that it
sends can be read.
"""

import json
from hashlib import sha256

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.nn.functional import cross_entropy

from nasion.simulation.federate import federate
from nasion.simulation.sites import load_sites
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.training.sandwich_trainer import SandwichTrainer
from nasion_edge.training.selection import pool_examples
from nasion_models.classifier import as_torch, build_classifier, weights_of
from nasion_models.onnx_files.model_file import weights_in
from nasion_models.sandwich import private_part, shared_part
from nasion_models.sandwich.mmd import misalignment
from nasion_protos.wire.tensors import Assembly, decode_tensors
from nasion_protos.wire.updates import seeded
from tests.support.commands import nasion
from tests.support.federations import federation
from tests.support.recorded_site import overheard_site
from tests.support.synthetic_sites import write_site

SMALL = ["signal.rate_hz=80", "signal.window_s=2", "sandwich.wait_s=600"]
BRIEF = [*SMALL, "federation.rounds=2", "training.steps=3"]
# One step of SGD at a rate of 1 changes each weight by minus its gradient.
ONE_STEP = [
    *SMALL,
    *("federation.rounds=1", "training.steps=1", "training.optimiser=sgd"),
    *("training.learning_rate=1", "training.weight_decay=0"),
    *("network.name=inception", "network.dropout=0"),
]
STUDIES = {"sandwich-mmd": ONE_STEP, "sandwich": BRIEF, "sandwich-averaged": BRIEF}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    sites = {"north": (["Fp1", "F3", "C3", "P3", "Cz"], 250), "south": (["C3-P3", "C4-P4"], 128)}
    return {
        name: write_site(root / name, labels, rate_hz, subjects=2, seed=rate_hz, duration_s=40)
        for name, (labels, rate_hz) in sites.items()
    }


@pytest.fixture(scope="module")
def real(tmp_path_factory, folders):
    with federation(tmp_path_factory.mktemp("federation"), {"south": folders["south"]}) as real:
        real.join("north", folders["north"], "--auto-approve")
        with overheard_site(real.root / "north") as real.north:
            yield real


@pytest.fixture(scope="module")
def trained(real):
    """For a method: the middle's file, each site's weights, and what north sent."""
    results = {}

    def train(method):
        if method not in results:
            real.north.requests.clear()
            overrides = (f"--set={each}" for each in STUDIES[method])
            middle = real.train("seizure", "--method", method, *overrides)
            weights = {}
            for site in ("north", "south"):
                (folder,) = (real.root / site / "studies").glob(f"{real.study()['id']}-*")
                kept = folder / "model.json"
                real.wait_for(lambda k=kept: k.exists() and json.loads(k.read_text())["final"])
                weights[site] = weights_in((folder / "model.onnx").read_bytes())
            results[method] = middle, weights, [*real.north.requests]
        return results[method]

    return train


def planned(method, folders):
    study = load_study("seizure", method=method, overrides=STUDIES[method])
    return plan_for(study), load_sites(folders, study, lambda *_: None)


def tensors_in(requests):
    assembly = Assembly()
    for request in requests:
        if hasattr(request, "chunk") and request.HasField("chunk"):
            assembly.add(request.chunk)
            if assembly.is_complete:
                yield decode_tensors(assembly.whole())
                assembly = Assembly()


def test_a_split_step_across_processes_gives_the_gradients_of_one_network(trained, folders, real):
    """Batch norm and MMD both tie the sites' batches together."""
    middle, after, _ = trained("sandwich-mmd")
    secrets = real.secrets_for(middle)
    plan, sites = planned("sandwich-mmd", folders)
    shared = shared_part(plan.study, weights_of(build_classifier(plan)))
    networks, maps, labels = {}, {}, {}
    for site, recordings in sites.items():
        trainer = SandwichTrainer(plan, site, recordings, frozenset(), secret=secrets[site])
        weights = trainer.whole(shared, {})
        networks[site] = build_classifier(plan, weights).train()
        (rng := seeded(plan.study.seed, "steps", secrets[site], 1)).integers(2**62)
        batch = pool_examples(recordings, plan.study).draw(10, rng, classes=2)
        maps[site] = networks[site].encode(as_torch({n: v[:, 0] for n, v in batch.inputs.items()}))
        labels[site] = torch.from_numpy(batch.targets[:, 0].argmax(axis=1))
    one = networks["north"]
    joined = one.memory.grouped(torch.cat([*maps.values()]), torch.arange(20))
    outputs = dict(zip(sites, joined.split(10), strict=True))
    losses = [cross_entropy(one.head(outputs[site]), labels[site]) for site in sites]
    penalty = plan.study.sandwich.mmd_weight * sum(misalignment(outputs, labels, None))
    (sum(losses) + penalty).backward()

    checked = []
    for site, network in networks.items():
        for name, parameter in network.named_parameters():
            if parameter.grad is not None:
                found = parameter.detach().numpy() - after[site][name]
                assert_allclose(found, parameter.grad, atol=1e-5, rtol=0, err_msg=name)
                checked.append((site, name.split(".")[0], float(parameter.grad.abs().max())))
    assert {(site, part) for site, part, size in checked if size > 1e-3} == {
        *[("north", "encoder"), ("north", "memory"), ("north", "head"), ("south", "encoder")]
    }


@pytest.mark.parametrize("method", STUDIES)
def test_each_site_assembles_the_model_that_one_process_gives(method, trained, folders, real):
    middle, found, _ = trained(method)
    expected = federate(*planned(method, folders), secrets=real.secrets_for(middle))
    for site, weights in found.items():
        assert {name.split(".")[0] for name in weights} == {"encoder", "memory", "head"}
        for name, value in weights.items():
            assert_array_equal(value, expected.personal[site][name], name)
    exported = {name.split(".")[0] for name in weights_in(middle.read_bytes())}
    assert exported == ({"memory", "head"} if method == "sandwich-mmd" else {"memory"})


@pytest.mark.parametrize(
    ("method", "per_step"),
    [
        ("sandwich", {"features", "groups", "gradient"}),
        ("sandwich-mmd", {"features", "groups", "gradient", "labels"}),
        ("sandwich-averaged", set()),
    ],
)
def test_no_message_holds_a_private_weight_nor_with_private_heads_a_label(
    method, per_step, trained, folders
):
    _, weights, requests = trained(method)
    messages = [*tensors_in(requests)]
    names = {name for message in messages for name in message}
    middle = {name for name in weights["north"] if name.startswith("memory.")}
    assert names == {"samples"} | (per_step or middle)  # the first is round 0's three sums
    for message in messages:
        if "groups" in message:  # the same in every batch, so they cannot be labels
            assert message["groups"].tolist() in ([0] * 5 + [1] * 5, [*range(10)])

    everything = b"".join(request.SerializeToString() for request in requests)
    private = private_part(planned(method, folders)[0].study, weights["north"])
    assert "encoder.temporal" in private
    for name, value in private.items():
        assert name.encode() not in everything
        assert value.size < 8 or value.ravel()[-8:].tobytes() not in everything, name


@pytest.mark.parametrize(
    ("method", "said", "unsaid"),
    [
        ("sandwich", "No label is sent, but the coordinator can infer labels", "the labels of"),
        ("sandwich-mmd", "the labels of those windows", "No label is sent"),
        ("sandwich-averaged", "No activations or labels", "at every step"),
    ],
)
def test_a_site_is_told_what_leaves_it(method, said, unsaid, trained, real):
    trained(method)
    shown = real.log("south").split(f"the method {method},")[1].split("No recording")[0]
    assert said in shown
    assert unsaid not in shown


def test_the_audit_log_counts_every_batch_of_activations(trained, real):
    number = int(trained("sandwich")[0].stem[6:])
    logged = json.loads(nasion("site", "audit", real.root / "south", "--json").stdout)["entries"]
    kinds = [entry["kind"] for entry in logged if entry.get("study") == number]
    assert (kinds.count("activations"), kinds.count("gradients")) == (6, 6)


def test_the_audit_log_has_the_digest_of_every_message(trained, real):
    requests = [each for method in STUDIES for each in trained(method)[2]]
    logged = (real.root / "north" / "audit.jsonl").read_text()
    assert len({type(each) for each in requests}) >= 6
    for request in requests:
        assert sha256(request.SerializeToString(deterministic=True)).hexdigest() in logged


def test_the_middle_alone_is_refused_as_a_model(trained, folders, tmp_path):
    file = next(folders["south"].rglob("*.edf"))
    refusal = nasion("predict", trained("sandwich")[0], file, "--out", tmp_path, expect=2)
    assert "only the shared middle" in refusal.stderr


def test_a_new_site_fits_its_own_layers_and_leaves_the_middle_as_it_is(folders):
    plan, sites = planned("sandwich", folders)
    middle = federate(plan, {"south": sites["south"]}).weights
    newcomer = SandwichTrainer(plan, "north", sites["north"], frozenset())
    first, fitted = newcomer.whole(middle, {}), newcomer.whole(middle, newcomer.fit_to(middle))
    changed = {n.split(".")[0] for n in first if not np.array_equal(first[n], fitted[n])}
    assert changed == {"encoder", "head"}
