"""A running site and a real coordinator, while an approval is undone and given again."""

import json

import pytest

from tests.support.commands import nasion
from tests.support.federations import federation
from tests.support.site_folders import LABELS
from tests.support.synthetic_sites import write_site

REPEATING = [
    *("federation.rounds=1", "federation.min_sites=1", "federation.repeat_hours=0.0001"),
    *("federation.gather_s=0", "training.steps=1", "training.batch_size=4"),
]


@pytest.mark.slow
def test_a_repeating_study_stops_at_an_undone_approval_and_goes_on_without_the_withdrawn(tmp_path):
    data, north = write_site(tmp_path / "data", LABELS, 128, subjects=3, seed=1), tmp_path / "north"

    def studies_that_used(subject):
        uses = json.loads(nasion("site", "subject", north, subject, "--json").stdout)["uses"]
        return {use["study"] for use in uses if use["rounds"]}

    with federation(tmp_path) as real:
        real.join("north", data)
        real.run("north")
        real.submit("seizure", "--method=channel-set", *(f"--set={each}" for each in REPEATING))
        real.wait_for(lambda: "To take part, run" in real.log("north"))
        nasion("site", "approve", north)
        real.wait_for(lambda: real.study()["id"] >= 2 and (north / "model.onnx").exists())

        nasion("site", "approve", north, 1, "--undo")
        real.wait_for(lambda: real.status()["sites"][0]["activity"] == "declined")
        stalled, before = real.study()["id"], studies_that_used("s02")
        assert "was undone" in real.log("north")
        assert (north / "model.onnx").exists()

        nasion("site", "withdraw", north, "s02")
        nasion("site", "approve", north, stalled)
        real.wait_for(lambda: real.study()["id"] >= stalled + 2)
        assert studies_that_used("s02") == before
        assert stalled + 1 in studies_that_used("s01")
        reports = [real.folder.store.history(n)[0]["north"] for n in (1, stalled + 1)]
        assert reports[0] == reports[1]
        assert "The log is intact" in nasion("site", "audit", north).stdout
