import threading
from contextlib import closing

import numpy as np
import pylsl
import pytest

from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.recordings.options import NO_OPTIONS, ReadOptions
from nasion_edge.streams.finding import find_stream
from nasion_edge.streams.inlet import EegInlet, describe_stream
from nasion_edge.streams.receiver import StreamLost
from nasion_edge.streams.source import eeg_source, portable_labels
from nasion_protos.base.errors import InputError
from tests.support.commands import wait_for
from tests.support.lsl_streams import Amplifier, unique_name

LABELS = ["C3", "C4", "Cz"]


def source_of(amplifier, options=NO_OPTIONS):
    return eeg_source(pylsl.resolve_byprop("name", amplifier.name, 1, 60)[0], options)


def received(inlet, count):
    """Wait until the inlet's thread holds this many samples, without taking them."""
    wait_for(lambda: sum(len(stamps) for _, stamps in inlet._receiver._held) >= count)


def test_a_missing_stream_is_reported_with_those_that_were_seen():
    amplifier = Amplifier(LABELS, name=f"{unique_name()} O'Neill's \"cap\"")
    assert find_stream(amplifier.name, 30).uid() == amplifier.outlet.get_info().uid()
    with pytest.raises(InputError, match=r"No LSL stream named .* Seen: .*KnownPeers"):
        find_stream("x' or name!='x", 0.1)


def test_two_streams_of_one_name_are_refused_and_both_are_listed():
    first = Amplifier(LABELS, source_id="bed-1")
    second = Amplifier(LABELS, name=first.name, source_id="bed-2")
    with pytest.raises(InputError, match=r"another patient.*bed-1.*bed-2"):
        find_stream(second.name, 30)


@pytest.mark.parametrize(
    ("labels", "settings", "message"),
    [
        ([], {"count": 8}, r'0 of 8 channels .*"Ch1"'),
        (LABELS, {"count": 4}, "describes 3 channels but sends 4"),
        (LABELS, {"rate_hz": 0}, "no regular sample rate"),
        (LABELS, {"kind": "string"}, "it has text"),
        (LABELS, {"unit": "counts"}, "give --unit"),
    ],
)
def test_a_stream_whose_metadata_will_not_do_is_refused(labels, settings, message):
    with pytest.raises(InputError, match=message):
        source_of(Amplifier(labels, **settings))


def test_a_channel_map_and_a_unit_make_a_bare_stream_usable():
    options = ReadOptions(channels={"Ch1": "T3", "Ch3": "T4"}, unit="mV")
    source = source_of(Amplifier([], count=3), options)
    assert [channel.electrode for channel in source.used_channels] == ["T7", "T8"]
    assert source.scales[0] == 1000


def test_integers_in_any_unit_become_microvolts_and_aux_channels_are_left_out():
    amplifier = Amplifier(
        ["C3", "C4", "Cz", "Pz"],
        kind="int16",
        unit=["mV", "-6", "uV", "nanovolts"],
        type=["EEG", "EEG", "AUX", "EEG"],
    )
    with closing(EegInlet(source_of(amplifier), keep_up=True)) as inlet:
        stamps = amplifier.send(np.full((4, 1), 30_000))
        [chunk] = wait_for(lambda: inlet.read(1))
    np.testing.assert_allclose(chunk.samples[:, 0], [3e7, 3e4, 30])
    np.testing.assert_allclose(chunk.stamps, stamps, rtol=0, atol=0.05)


def test_a_long_backlog_is_read_whole_even_after_the_outlet_has_gone():
    amplifier, samples = Amplifier(LABELS), np.arange(15_000.0).reshape(3, -1)
    with closing(EegInlet(source_of(amplifier), keep_up=True)) as inlet:
        amplifier.send(samples)
        received(inlet, 5000)
        amplifier.unplug()
        wait_for(lambda: not inlet._receiver._thread.is_alive())
        [chunk] = inlet.read(1)
        with pytest.raises(StreamLost):
            inlet.read(1)
    np.testing.assert_array_equal(chunk.samples, samples)


def test_a_reader_that_has_fallen_behind_skips_to_the_present():
    amplifier = Amplifier(LABELS)
    with closing(EegInlet(source_of(amplifier), keep_up=True)) as inlet:
        amplifier.clock = pylsl.local_clock() - 30
        amplifier.send(np.zeros((3, 3000)))
        received(inlet, 3000)
        assert inlet.read(1) == []
        amplifier.send(np.ones((3, 1)))
        [chunk] = wait_for(lambda: inlet.read(1))
    assert (chunk.start_s, chunk.after_gap) == (30, True)


def test_a_stream_with_no_known_electrode_is_described_and_its_unit_questioned():
    amplifier = Amplifier([], count=2)
    volts = np.random.default_rng(0).normal(0, [[20e-6], [40e-6]], (2, 300))
    sender = threading.Thread(target=lambda: (amplifier.await_consumer(), amplifier.send(volts)))
    sender.start()
    described = describe_stream(amplifier.name, NO_OPTIONS, 30)
    sender.join()
    assert [channel.label for channel in described.channels] == ["Ch1", "Ch2"]
    assert described.sd_uv == pytest.approx(volts.std(axis=1), rel=0.1)
    assert "--unit V" in described.notes[-1]


def test_labels_are_rewritten_only_where_a_reader_would_get_them_wrong():
    labels = ["EEG T3-REF", "left", "EEG Fp1-linked ears", "right"]
    channels = identify_channels(labels, channel_map={"left": "C3-P3", "right": "C4"})
    assert portable_labels(channels, {"right": "C4"}) == ["EEG T3-REF", "C3-P3", "Fp1-LE", "right"]
