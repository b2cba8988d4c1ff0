"""A real federation, with secure sums, whose processes are killed at random."""

import random
import time
from collections import Counter

from nasion.simulation.federate import federate
from nasion.simulation.sites import load_sites
from nasion_models.onnx_files.model_file import weights_in
from tests.support.commands import nasion
from tests.support.federations import federation
from tests.support.synthetic_sites import write_site

SITES = ["north", "south", "east"]
# SCAFFOLD, since both sides then carry state from round to round.
STUDY = ["federation.min_sites=3", "federation.strategy=scaffold", "training.steps=4"]


def differing_weights(root, kills, seed):
    """How many of the final weights differ from an undisturbed run's, and who was killed."""
    rng, killed = random.Random(seed), Counter()
    folders = {
        site: write_site(root / "data" / site, ["C3-P3"], 128, subjects=1, seed=n, duration_s=40)
        for n, site in enumerate(SITES)
    }
    settings = [f"--set={each}" for each in [*STUDY, f"federation.rounds={4 * kills + 8}"]]
    with federation(root / "run", folders) as real:
        store = real.folder.store
        real.submit("seizure", *settings)
        real.wait_for(lambda: store.resume(1))
        for _ in range(kills):
            time.sleep(rng.uniform(0, 0.3))
            before = store.studies()[0]
            assert before.is_open
            victim = rng.choice(["coordinator", "coordinator", *SITES])
            real.kill(victim)
            killed[victim] += 1
            real.serve() if victim == "coordinator" else real.run(victim)
            if rng.random() < 0.7:  # or else the next one falls during the recovery
                real.wait_for(lambda before=before: store.studies()[0].round > before.round)
        found, plan = weights_in(real.finish().read_bytes()), store.studies()[0].plan
        for site in SITES:
            nasion("site", "audit", real.root / site)
        nasion("coordinator", "audit", real.coordinator)
    expected = federate(plan, load_sites(folders, plan.study, lambda *_: None)).weights
    assert found and plan.study.privacy.secure_aggregation
    return sum(int((value != expected[name]).sum()) for name, value in found.items()), killed
