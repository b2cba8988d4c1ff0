import threading

import pytest

from nasion.demo.synthetic import synthesize
from nasion_edge.recordings.archive.folder import read_recording
from nasion_edge.streams.player import play
from nasion_protos.base.errors import InputError
from tests.support.commands import nasion
from tests.support.lsl_streams import unique_name
from tests.support.synthetic_sites import write_edf

LABELS = ["C3", "C4", "Cz"]


@pytest.fixture
def file(tmp_path):
    return write_edf(tmp_path / "a.edf", LABELS, 100, synthesize(LABELS, 100, 10, seed=0))


def test_replay_can_play_to_nobody(file):
    result = nasion("replay", file, "--name", unique_name(), "--speed", 100, "--no-wait")
    assert "Played 10 s" in result.stderr


@pytest.mark.parametrize(("name", "speed"), [("a", 0), ("a", float("nan")), ("", 1), ("a\nb", 1)])
def test_an_impossible_name_or_speed_is_refused(file, name, speed):
    with pytest.raises(InputError):
        play(read_recording(file), name, speed=speed, stop=threading.Event())
