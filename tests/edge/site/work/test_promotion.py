"""Which model a site puts at the bedside."""

import json

import numpy as np
import pytest

from nasion_edge.inference.model import load_model
from nasion_edge.site.with_bedside import BedsideModel
from nasion_edge.site.work.promotion import promote
from nasion_models.onnx_files.model_file import model_file, weights_in
from nasion_protos.trust.signatures import signed_model
from tests.support.commands import nasion
from tests.support.models_for_tests import write_model, write_trained_model
from tests.support.site_folders import FEDERATION, new_site, offer, with_policy


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    good = write_trained_model(folder / "good")
    content, card = good.read_bytes(), load_model(good).card
    weights = weights_in(content)
    for name, factor in [("bad", -1), ("broken", np.nan)]:
        changed = weights | {"head.weight": weights["head.weight"] * np.float32(factor)}
        (folder / name).write_bytes(model_file(content, card, changed, round=2, sites=1))
    write_model(folder / "workload", "workload")
    for file in folder.iterdir():
        file.write_bytes(signed_model(file.read_bytes(), FEDERATION.new_signer()))
    return folder


def after(site, models, *offers):
    """The model at the bedside once these have arrived. A name with "?" is a passing round."""
    for name in offers:
        promote(offer(site), models / name.rstrip("?"), is_settled=not name.endswith("?"))
    (bedside := BedsideModel(site)).refresh()
    return next(f.name for f in models.iterdir() if load_model(f).digest == bedside().digest)


def test_neither_a_passing_round_nor_another_task_nor_a_broken_model_replaces_a_finished_one(
    tmp_path, models, caplog
):
    site = new_site(tmp_path, subjects=0)
    assert after(site, models, "bad?", "good?") == "good"
    assert after(site, models, "good", "bad?", "workload", "broken") == "good"
    assert "other classes" in caplog.text
    assert "fails a trial run" in caplog.text
    assert after(site, models, "bad") == "bad"


def test_a_site_may_require_that_a_new_model_is_no_worse_on_its_held_out_subjects(
    tmp_path, models, caplog
):
    site = with_policy(new_site(tmp_path, subjects=2).path, "require_no_worse = true")
    assert after(site, models, "bad", "good") == "bad"
    assert "needs held-out subjects" in caplog.text
    (offer(site).folder / "held-out.json").write_text(json.dumps({"subjects": ["s02"]}))
    assert after(site, models, "good") == "good"
    assert after(site, models, "bad") == "good"
    assert "the new one's loss is" in caplog.text


def test_a_pinned_model_stays_until_the_pin_is_undone(tmp_path, models):
    site = new_site(tmp_path, subjects=0)
    assert "no model yet" in nasion("site", "pin", site.path, expect=2).stderr
    after(site, models, "good")
    nasion("site", "pin", site.path)
    assert after(site, models, "bad") == "good"
    assert "trial run" in nasion("site", "pin", site.path, models / "broken", expect=2).stderr
    nasion("site", "pin", site.path, models / "workload")
    assert after(site, models) == "workload"
    nasion("site", "pin", site.path, "--undo")
    assert after(site, models) == "bad"
