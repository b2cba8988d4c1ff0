"""Loading the sites of a simulation, on synthetic EEG."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nasion.simulation.sites import load_sites
from nasion.simulation.studies import load_study
from nasion_edge.training import workers
from nasion_edge.training.cache import filling
from tests.support.synthetic_sites import write_site


@pytest.mark.parametrize("baseline", ["running", "subject"])
def test_other_processes_fill_the_cache_only_for_much_uncached_eeg(tmp_path, monkeypatch, baseline):
    folder = write_site(tmp_path / "north", ["C3", "C4", "Cz"], 128, subjects=2, seed=0)
    (folder / "s02" / "nasion.toml").write_text('[channels]\nCz = "Pz"')
    study = load_study("seizure", overrides=[f"features.baseline={baseline}"])

    started, real = [], workers.ProcessPoolExecutor
    monkeypatch.setattr(workers, "_cores", lambda: 2)
    monkeypatch.setattr(filling, "_WORK_PER_JOB", 1)
    monkeypatch.setattr(
        workers, "ProcessPoolExecutor", lambda *a, **k: started.append(a[0]) or real(*a, **k)
    )

    def load(cache):
        monkeypatch.setenv("NASION_CACHE", str(tmp_path / cache))
        recordings = load_sites({"north": folder}, study, lambda *progress: None)["north"]
        return [next(r.features.inputs(np.arange(80)))["channels"] for r in recordings]

    alone = load("one")
    assert not started
    monkeypatch.setattr(workers, "_LEAST_SAMPLES", 1)
    assert_array_equal(load("two"), alone)
    assert started == [2]
    load("two")
    assert started == [2]
