import numpy as np
import pytest

from nasion_edge.channels.units import implausible_amplitude, microvolts_per

EEG = np.random.default_rng(0).normal(0, 20, (4, 1000))


@pytest.mark.parametrize(
    ("spellings", "scale"),
    [
        (["uV", "µV", "μV", "UV ", "microvolts", "MicroVolt", "ÂµV", "Î¼V", "\x83ÊV", "[uV]"], 1),
        (["mV", "MV", "millivolts"], 1e3),
        (["V", "volts"], 1e6),
        (["nV"], 1e-3),
        (["", "µS", "uV^2", "degC", "mV/s", "%"], None),
    ],
)
def test_units_are_read_in_the_spellings_that_files_use(spellings, scale):
    assert [microvolts_per(spelling) for spelling in spellings] == [scale] * len(spellings)


@pytest.mark.parametrize(
    ("factor", "read_as", "unit"),
    [(1e-6, 1, "V"), (1e-3, 1, "mV"), (1e3, 1, "nV"), (1e3, 1e3, "uV"), (1e6, 1e6, "uV")],
)
def test_an_implausible_amplitude_names_the_likely_unit(factor, read_as, unit):
    sentence = implausible_amplitude(EEG * factor, 250, read_as=read_as)
    assert f"--unit {unit}," in sentence
    assert f'unit = "{unit}" under [recordings]' in sentence


def test_offsets_drift_and_faulty_channels_are_not_a_wrong_unit():
    samples = EEG + 60_000 + np.linspace(0, 40_000, 1000)
    samples[0], samples[1, ::100] = 0, np.nan
    assert implausible_amplitude(samples, 250) is None
    assert implausible_amplitude(np.zeros((4, 1000)), 250) is None


def test_no_unit_is_offered_when_none_would_help():
    assert "No unit" in implausible_amplitude(EEG * 1e9, 250)
