"""The whole signal path, from samples to a network's inputs, on synthetic EEG."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study
from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.features.inputs import InputStage, columns_of
from nasion_edge.pipeline import Pipeline, usable_layout
from nasion_protos.base.errors import InputError
from nasion_protos.study.plan import POSITIONS
from nasion_protos.study.schema import Features, Signal

LABELS = ["F3", "C3", "P3", "F4", "C4", "P4"]


def study_with(signal=None, **features):
    features = Features(**{"sets": ("channel-set",)} | features)
    return load_study("seizure").model_copy(
        update={"signal": Signal(**signal or {}), "features": features}
    )


STUDIES = {
    "seizure": load_study("seizure"),
    "imagery": load_study("imagery"),
    "workload": load_study("workload"),
    "context": study_with({"reference": "average"}, context_s=(5,), baseline_s=10),
    "sparse": study_with({"montage": "interpolate", "window_s": 1, "step_s": 2.5}),
}


def pipeline_for(study, labels, rate_hz):
    channels = identify_channels(labels)
    stage = InputStage(study, usable_layout(study, channels, rate_hz, "test"))
    return Pipeline(study, channels, rate_hz, stage)


def prepared(study, labels, rate_hz, chunks):
    pipeline = pipeline_for(study, labels, rate_hz)
    parts = [
        {
            "onsets_s": part.onsets_s,
            "last_samples": part.last_samples,
            "judged": np.full(len(part.onsets_s), part.judged),
            **part.inputs,
        }
        for chunk in chunks
        for part in pipeline.push(chunk)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def assert_same(found, expected, atol=1e-4):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        exact = values.dtype.kind != "f"
        np.testing.assert_allclose(found[name], values, atol=atol, rtol=0 if exact else 1e-4)


@cache
def troubled(rate_hz):
    """A minute with a seizure, a lost channel, a flat one, and a moment with none at all."""
    samples = synthesize(LABELS, rate_hz, 60, seizures=[(30, 15)], seed=1)
    times_s = np.arange(samples.shape[1]) / rate_hz
    samples[0, times_s < 3.3] = np.nan
    samples[4, (times_s > 12) & (times_s < 19)] = 40
    samples[:, (times_s > 47.6) & (times_s < 47.7)] = np.nan
    return samples


@cache
def in_one_chunk(name, rate_hz):
    return prepared(STUDIES[name], LABELS, rate_hz, [troubled(rate_hz)])


@pytest.mark.parametrize("name", STUDIES)
@settings(max_examples=12)
@example(rate_hz=173.61, sizes=[1] * 900)
@given(
    rate_hz=st.sampled_from([100, 128, 173.61, 500]),
    sizes=st.lists(st.integers(0, 9) | st.integers(0, 3000), min_size=1, max_size=40),
)
def test_chunk_size_never_matters(name, rate_hz, sizes):
    chunks = np.split(troubled(rate_hz), np.cumsum(sizes), axis=1)
    whole = in_one_chunk(name, rate_hz)
    assert 0.5 < whole["judged"].mean() < 1
    assert_same(prepared(STUDIES[name], LABELS, rate_hz, chunks), whole)


@pytest.mark.parametrize("name", STUDIES)
def test_no_window_depends_on_a_later_sample(name):
    whole = in_one_chunk(name, 500)
    last = int(np.searchsorted(whole["onsets_s"], 28))
    changed = troubled(500).copy()
    changed[:, whole["last_samples"][last] + 1 :] *= -20
    found = prepared(STUDIES[name], LABELS, 500, [changed])
    assert_same(*({k: v[: last + 1] for k, v in each.items()} for each in (found, whole)))


def test_bipolar_reversed_and_referential_copies_give_the_same_inputs():
    copies = [["C3", "P3", "F3"], ["F3-C3", "C3-P3"], ["P3-C3", "C3-F3"]]
    first, *others = (
        prepared(study_with(), labels, 250, [synthesize(labels, 250, 40, seed=2)])
        for labels in copies
    )
    for other in others:
        assert_same(other, first)


def test_an_absent_channel_is_nan_and_never_a_zero():
    study = study_with({"channels": ("C3-P3", "T7-P7")})
    found = prepared(study, ["C3", "P3"], 128, [synthesize(["C3", "P3"], 128, 20, seed=2)])
    assert np.isfinite(found["channels"][:, 0]).all()
    assert np.isnan(found["channels"][:, 1]).all()
    assert np.isfinite(found[POSITIONS]).all()


@pytest.mark.parametrize(
    ("labels", "rate_hz", "message"),
    [(LABELS, 50, "50 Hz is too slow"), (["C3"], 128, "give none of those needed")],
)
def test_a_source_that_cannot_serve_the_study_is_refused(labels, rate_hz, message):
    with pytest.raises(InputError, match=message):
        pipeline_for(study_with(), labels, rate_hz)


def relative_line_length(gain_by_minute):
    """Each minute's median, for steady noise at these gains. 0 is the person's usual level."""
    study, rng = study_with(), np.random.default_rng(0)
    minutes = (gain * rng.normal(0, 20, (1, 60 * 128)) for gain in gain_by_minute)
    found = prepared(study, ["C3-P3"], 128, minutes)
    column = columns_of(study)["channels"].index("channel-set/log_line_length/relative")
    values, minute = found["channels"][:, 0, column], found["onsets_s"] // 60
    return np.array([np.median(values[minute == each]) for each in range(len(gain_by_minute))])


def test_the_baseline_takes_out_an_amplifiers_gain():
    quiet, loud = relative_line_length([1] * 3), relative_line_length([8] * 3)
    np.testing.assert_allclose(loud, quiet, atol=1e-4)
    np.testing.assert_allclose(quiet, 0, atol=0.1)


@pytest.mark.parametrize("minutes_before", [1, 10])
@pytest.mark.parametrize("gain", [2, 5])
def test_a_seizure_of_twelve_minutes_does_not_become_its_own_baseline(minutes_before, gain):
    levels = relative_line_length([1] * minutes_before + [gain] * 12 + [1] * 2)
    np.testing.assert_allclose(levels[minutes_before:-2], np.log(gain), atol=0.2)
    np.testing.assert_allclose(levels[-2:], 0, atol=0.2)


@pytest.mark.parametrize(("gain", "minutes"), [(3, 30), (1 / 3, 4)])
def test_a_lasting_change_does_become_the_baseline(gain, minutes):
    levels = relative_line_length([1] * 6 + [gain] * minutes)
    assert levels[6] == pytest.approx(np.log(gain), abs=0.1)
    assert levels[-1] == pytest.approx(0, abs=0.1)


def test_memory_does_not_grow_with_the_length_of_the_recording():
    pipeline, rng = pipeline_for(study_with(), ["C3-P3"], 250), np.random.default_rng(0)

    def held_after(minutes):
        for _ in range(minutes):
            list(pipeline.push(rng.normal(0, 20, (1, 60 * 250))))
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = held_after(10), held_after(30)
    finally:
        tracemalloc.stop()
    assert late - early < 60 * 128 * 4 * 3  # three minutes of filtered samples
