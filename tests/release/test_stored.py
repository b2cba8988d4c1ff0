"""What users stored with the last release opens whole with today's code. The EEG is synthetic."""

import json
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion.simulation.studies import load_study
from nasion_coordinator.admin.status import status
from nasion_coordinator.state.folder import open_folder
from nasion_edge.inference.model import load_model
from nasion_edge.site.state.folder import open_site
from nasion_edge.site.work.model_checks import trusted_model
from nasion_models.onnx_files.model_file import weights_in
from nasion_protos.study.versions import version_needed
from tests.release.build_fixtures import MODELS
from tests.release.installed import VERSION
from tests.release.stored import SITES, set_setting, unpack
from tests.support.commands import nasion, running, wait_for
from tests.support.federations import free_port

SAME_WEIGHTS = 2e-4  # the tables have four decimals
TRAINED_ON = 2e-3  # another processor rounds otherwise in each step


@pytest.fixture
def stored(tmp_path):
    return unpack(tmp_path)


def missing(released, today, path=""):
    """Whatever the release printed and today's code does not. More is allowed."""
    if isinstance(released, dict) and isinstance(today, dict):
        for key, value in released.items():
            if key not in today:
                yield f"{path}.{key} is gone"
            elif key not in CHANGEABLE:
                yield from missing(value, today[key], f"{path}.{key}")
    elif isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        for index, pair in enumerate(zip(released, today, strict=True)):
            yield from missing(*pair, f"{path}[{index}]")
    elif today != (pytest.approx(released) if isinstance(released, float) else released):
        yield f"{path} was {released!r}, and is {today!r}"


CHANGEABLE = {"free_bytes", "privacy", "note", "notes"}
"""The state of the disk, and sentences for people."""


def predictions(stored, model, name):
    """The release's table, and today's."""
    nasion("predict", model, "night.edf", "--out=today", cwd=stored)
    return [
        np.genfromtxt(folder / "night_predictions.tsv", names=True, delimiter="\t")
        for folder in (stored / "predictions" / name, stored / "today")
    ]


def assert_predicts_as_released(stored, model, name, tolerance=SAME_WEIGHTS):
    before, now = predictions(stored, model, name)
    assert np.ptp(before[before.dtype.names[-1]]) > 5 * tolerance  # or any model would pass
    for column in before.dtype.names:
        assert_allclose(now[column], before[column], atol=tolerance, rtol=0, err_msg=column)
    events = stored / "predictions" / name / "night_events.tsv"
    if tolerance == SAME_WEIGHTS and events.exists():
        assert (stored / "today" / events.name).read_text() == events.read_text()


@contextmanager
def federation_of(stored, hub):
    port = free_port()
    set_setting(stored / hub / "coordinator.toml", port=port)
    commands = {hub: ("coordinator", "serve")} | dict.fromkeys(SITES, ("site", "run"))
    with ExitStack() as stack:
        for name, words in commands.items():
            if name in SITES:
                set_setting(stored / name / "site.toml", coordinator=f"127.0.0.1:{port}")
            stack.enter_context(running(*words, stored / name, log=stored / f"{name}.log"))
        yield
    for name in commands:
        log = (stored / f"{name}.log").read_text("utf-8")
        assert "Traceback" not in log, log


def finish(stored, hub, number, name):
    """Wait until every site has the study's last model."""
    folder = open_folder(stored / hub)

    def is_done():
        study = status(folder)["studies"][number - 1]
        logs = {site: (stored / f"{site}.log").read_text("utf-8") for site in SITES}
        assert study["state"] != "failed", study["note"]
        assert not any("To take part, run" in log for log in logs.values()), "an approval is lost"
        return all(f"{name}: done" in log for log in logs.values())

    wait_for(is_done, timeout=300)
    return next(stored.glob(f"north/studies/{number}-*/model.onnx"))


@pytest.mark.parametrize("name", MODELS)
def test_a_model_of_each_kind_gives_the_predictions_and_alarms_that_it_gave(stored, name):
    assert_predicts_as_released(stored, f"models/{name}.onnx", name)


def test_a_printed_study_keeps_its_hash_and_needs_no_upgrade(stored):
    digests = json.loads((stored / "digests.json").read_text())
    studies = {name: load_study(stored / "studies" / name) for name in digests}
    assert len(studies) == 28
    assert {name: study.digest for name, study in studies.items()} == digests
    assert {*map(version_needed, studies.values())} == {VERSION}


def test_a_short_study_file_still_says_what_its_author_wrote(stored):
    study = load_study(stored / "pilot.toml")
    assert study.labels == {"background": (), "seizure": ("seizure", "Anfall")}
    assert (study.federation.rounds, study.federation.min_sites) == (7, 3)
    assert study.events.start_above == 0.7


@pytest.mark.parametrize("about", ["coordinator", "site", "inspect"])
def test_folders_logs_ledgers_and_bedside_recordings_are_reported_as_they_were(stored, about):
    printed = json.loads((stored / "printed.json").read_text("utf-8"))
    commands = [command for command in printed if command.startswith(about)]
    assert commands
    for command in commands:
        today = nasion(*command.split(), "--json", cwd=stored).stdout
        today = json.loads(today.replace(f"{stored.resolve()}/", ""))
        assert [*missing(printed[command], today)] == [], command


def test_a_sites_policy_pin_and_signed_models_still_hold(stored):
    site = open_site(stored / "north")
    assert (site.policy.min_subjects, site.policy.share_montage) == (2, True)
    assert site.bedside_model_path == site.pinned_model_path
    for path in [site.pinned_model_path, *site.path.glob("studies/*/model.onnx")]:
        assert trusted_model(site, path).study == load_model(path).study


def test_a_backup_restores_and_exports_the_finished_model(stored):
    nasion("coordinator", "restore", "restored", "backup.zip", cwd=stored)
    released = json.loads((stored / "printed.json").read_text("utf-8"))["coordinator status hub"]
    today = json.loads(nasion("coordinator", "status", stored / "restored", "--json").stdout)
    assert [*missing(released, today)] == []
    nasion("coordinator", "export", "restored", "--study=finished", "--out=m.onnx", cwd=stored)
    assert_predicts_as_released(stored, "m.onnx", "study-finished")
    card = nasion("coordinator", "card", stored / "restored", "--study=finished").stdout
    assert released["studies"][0]["digest"] in card


def test_the_half_done_study_ends_with_the_model_that_the_release_would_have_made(stored):
    with federation_of(stored, "hub"):
        model = finish(stored, "hub", 3, "half-done")
        for site in SITES:  # old and new lines are one chain, and old receipts still count
            nasion("site", "audit", stored / site, "--coordinator-log", stored / "hub/audit.jsonl")
    assert_predicts_as_released(stored, model, "study-half-done", TRAINED_ON)


@pytest.mark.slow
def test_a_paused_sandwich_goes_on_from_a_backup_with_each_sites_private_layers(stored):
    """Sites draw its batches from secrets now, so it cannot end exactly as the release's did."""
    [model] = stored.glob("north/studies/2-*/model.onnx")
    halfway = weights_in(model.read_bytes())
    nasion("coordinator", "restore", "restored", "backup.zip", cwd=stored)
    nasion("coordinator", "resume", stored / "restored", "paused")
    with federation_of(stored, "restored"):
        finish(stored, "restored", 2, "paused")
    assert load_model(model).card.round == 5
    for name, weights in weights_in(model.read_bytes()).items():
        if weights.ndim > 1 and weights.size > 500:  # layers that began anew would give about 0
            assert np.corrcoef(weights.ravel(), halfway[name].ravel())[0, 1] > 0.8, name
    before, now = predictions(stored, model, "study-paused")
    assert np.corrcoef(before["p_seizure"], now["p_seizure"])[0, 1] > 0.5
