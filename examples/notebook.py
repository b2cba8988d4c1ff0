# %% [markdown]
# # From MNE objects to a federated detector
#
# Each `# %%` starts a cell, so VS Code and Jupytext open this file as a notebook. The EEG here is
# synthetic, and its scores say nothing of real patients. Put your own `Raw` objects in its place.

# %%
import mne
import numpy as np

import nasion


def patient(channels, rate_hz, seed):
    """Two minutes of noise, with a slowing rhythm from 70 s to 100 s."""
    rng, times = np.random.default_rng(seed), np.arange(120 * rate_hz) / rate_hz
    rhythm = np.sin(2 * np.pi * (6 - 0.04 * (times - 70)) * (times - 70)) * (abs(times - 85) < 15)
    volts = 20e-6 * rng.standard_normal((len(channels), len(times)))
    volts += 60e-6 * rng.uniform(0.5, 1.5, (len(channels), 1)) * rhythm
    raw = mne.io.RawArray(volts, mne.create_info(channels, rate_hz, "eeg"), verbose=False)
    return raw.set_annotations(mne.Annotations([70], [30], ["seizure"]))


sites = {
    "north": {f"n{n}": patient(["F3-C3", "C3-P3", "F4-C4", "C4-P4"], 250, n) for n in range(3)},
    "south": {f"s{n}": patient(["C3-P3", "C4-P4"], 128, 10 + n) for n in range(3)},
}

# %% [markdown]
# Train one model across both sites. A result shows as a table when it is the last line of a cell.

# %%
study = nasion.load_study("seizure", settings={"federation.rounds": 4})
trained = nasion.simulate(study, sites, out="trained")
print(trained)

# %% [markdown]
# Score it on somebody whom it has never seen, in a montage that neither site has.

# %%
scores = nasion.score(trained.model, {"new": patient(["F7-T7", "T7-P7"], 200, 99)})
print(f"Caught {scores.caught} of {scores.events}, with {scores.false_alarms} false alarms.")

# %% [markdown]
# Test every subject in turn. `pandas.DataFrame(results.table())` makes a data frame of the rows.

# %%
results = nasion.evaluate(study, sites, out="results", folds=3, seeds=1, compare=["federated"])
print(results)
