"""Loading the sites of a simulation, on synthetic EEG."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion.simulation import parallel
from nasion.simulation.sites import load_sites
from nasion.simulation.studies import load_study
from tests.support.synthetic_sites import write_site


@pytest.mark.parametrize("baseline", ["running", "subject"])
def test_other_processes_fill_the_cache_only_for_much_uncached_eeg(tmp_path, monkeypatch, baseline):
    folder = write_site(tmp_path / "north", ["C3", "C4", "Cz"], 128, subjects=2, seed=0)
    (folder / "s02" / "nasion.toml").write_text('[channels]\nCz = "Pz"')
    study = load_study("seizure", overrides=[f"features.baseline={baseline}"])

    def load(cache):
        monkeypatch.setenv("NASION_CACHE", str(tmp_path / cache))
        files_at = {}

        def note(stage, done, total):
            files_at[stage] = len(list((tmp_path / cache).iterdir()))

        recordings = load_sites({"north": folder}, study, note)["north"]
        return [next(r.features.inputs(np.arange(80)))["channels"] for r in recordings], files_at

    alone, stages = load("one")
    assert "features" not in stages
    monkeypatch.setattr(parallel, "_SAMPLES_WORTH_SPREADING", 1)
    together, stages = load("two")
    assert stages["features"] == stages["north: subjects"] > 0  # nothing was left to compute
    for found, expected in zip(together, alone, strict=True):
        assert_allclose(found, expected, atol=1e-6)
    assert "features" not in load("two")[1]
