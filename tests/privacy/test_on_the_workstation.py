"""What other users of a machine and of its network can read, and which models run there."""

import os
import stat
from datetime import datetime

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study
from nasion_coordinator.admin import actions
from nasion_coordinator.state.authority import new_authority
from nasion_edge.bedside.stay_files import Destinations, StayFiles
from nasion_edge.bedside.stream_loop import StreamSettings
from nasion_edge.inference.model import load_model
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.recordings.labels.verdicts import Verdict, add_verdict, review_path
from nasion_edge.site.connection.joining import join
from nasion_edge.site.state.folder import AUTHORITY, read_identity
from nasion_edge.streams.finding import visible_streams
from nasion_edge.training.dataset import load_dataset
from nasion_protos.trust.signatures import signed_model
from tests.support.commands import nasion, wait_for
from tests.support.federations import federation
from tests.support.live_streams import watching
from tests.support.lsl_streams import replaying
from tests.support.models_for_tests import write_model
from tests.support.site_folders import FEDERATION, LABELS, new_site
from tests.support.synthetic_sites import write_edf

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits")


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def night(tmp_path):
    return write_edf(tmp_path / "night.edf", LABELS, 128, synthesize(LABELS, 128, 12, seed=1))


def open_to_others(*paths):
    return [path.name for path in paths if stat.S_IMODE(path.stat().st_mode) & 0o077]


@posix_only
@pytest.mark.parametrize(
    ("recording", "verdicts"), [(0o600, 0o600), (0o440, 0o640), (0o777, 0o644)]
)
def test_verdicts_are_no_more_open_than_their_recording(usual_umask, night, recording, verdicts):
    night.chmod(recording)
    now = datetime.now().astimezone()
    add_verdict(night, Verdict(kind="reviewed", start_s=0, end_s=9, by="a", at=now, model="m"), [])
    assert stat.S_IMODE(review_path(night).stat().st_mode) == verdicts


@posix_only
def test_recordings_event_logs_and_predictions_are_their_owners_only(tmp_path, night, usual_umask):
    site = new_site(tmp_path / "site", subjects=0)
    site.data.mkdir()
    with replaying(night) as name:
        nasion("site", "record", site.path, "--stream", name, "--subject", "p1", "--duration", 3)
    stay = StayFiles(Destinations(tmp_path / "logs"), "bed", "1", None, datetime(2030, 1, 1))
    stay.write_log([], 10)
    stay.write_reviews([])
    nasion(
        "predict",
        write_model(tmp_path / "model.onnx", method="channel-set"),
        night,
        "--out",
        tmp_path / "out",
    )
    written = [site.data / "p1", *site.data.glob("p1/*.bdf"), *tmp_path.glob("*/*.tsv")]
    assert len(written) == 6
    assert open_to_others(*written) == []


@posix_only
def test_a_state_folder_that_was_there_before_is_closed_to_other_users(tmp_path, usual_umask):
    for name in ("coordinator", "north"):
        (tmp_path / name).mkdir()
    with federation(tmp_path) as real:
        invitation = actions.invite(real.folder, "north", 1).as_line()
        site = join(tmp_path / "north", invitation, tmp_path, auto_approve=False)
        assert open_to_others(real.coordinator, site.path) == []
        real.kill("coordinator")
        for folder in (real.coordinator, site.path):
            folder.chmod(0o755)
        real.serve()
        real.run("north")
        wait_for(lambda: not open_to_others(real.coordinator, site.path))


def test_predict_and_live_can_insist_on_a_signature_of_the_federation(tmp_path, night):
    site, file = (
        new_site(tmp_path / "site", subjects=0),
        write_model(tmp_path / "model.onnx", method="channel-set"),
    )
    plain, checking = file.read_bytes(), ("--authority", site.path / AUTHORITY)
    signed = signed_model(plain, FEDERATION.new_signer())

    def predict(content, *options, expect):
        file.write_bytes(content)
        return nasion("predict", file, night, "--out", tmp_path, *options, expect=expect).stderr

    predict(signed, *checking, expect=0)
    for content, reason in [
        (signed_model(plain, new_authority().new_signer()), "not signed within this federation"),
        (signed.replace(b'"round":1', b'"round":2'), "altered after it was signed"),
        (own := signed_model(plain, read_identity(site).signer), "add --signed-by north"),
        (plain, "it has no signature"),
    ]:
        assert reason in predict(content, *checking, expect=2)
    assert "no signature" in nasion("live", file, "--stream", "none", *checking, expect=2).stderr
    predict(own, *checking, "--signed-by", "North", expect=0)
    assert "not a certificate" in predict(signed, "--authority", night, expect=2)


def test_a_bed_can_be_judged_without_publishing_anything_on_lsl(tmp_path, night):
    model = load_model(write_model(tmp_path / "model.onnx", method="channel-set"))
    assert "--no-publish" in nasion("live", "--help").stdout
    for publishes in (True, False):
        with (
            replaying(night, speed=3) as name,
            watching(model, name, StreamSettings(publishes=publishes)) as (_, windows),
        ):
            assert np.isfinite(windows(1)[0].probabilities["seizure"])
            names = {stream.name() for stream in visible_streams()}
            assert name in names
            published = names & {f"{name}-probabilities", f"{name}-events"}
            assert len(published) == 2 * publishes


@posix_only
def test_cached_features_are_private_and_can_be_cleared(tmp_path, night, usual_umask):
    load_dataset(
        scan_folder(tmp_path),
        load_study("seizure", method="channel-set"),
        cache := tmp_path / "cache",
    )
    files = [file for file in cache.iterdir() if "sqlite" not in file.name and file.stat().st_size]
    assert files
    assert open_to_others(*files) == []
    nasion("cache", "clear", env=os.environ | {"NASION_CACHE": str(cache)})
    assert not any(file.exists() for file in files)
