import json

from nasion_coordinator.admin import actions
from tests.support.commands import nasion
from tests.support.federations import federation, free_port
from tests.support.lsl_streams import Amplifier
from tests.support.synthetic_sites import write_site


def test_the_doctor_names_the_first_layer_that_fails_and_still_checks_the_rest(tmp_path):
    def failed(*options, expect=1):
        shown = nasion("site", "doctor", tmp_path / "north", "--json", *options, expect=expect)
        checks = {each["check"]: each for each in json.loads(shown.stdout)["checks"]}
        assert {"certificate", "name", "TCP", "disk", "data", "LSL"} <= checks.keys()
        return {name: each["detail"] for name, each in checks.items() if not each["ok"]}

    data = write_site(tmp_path / "data", ["C3", "C4"], 128, subjects=1, seed=0, duration_s=20)
    amplifier, file = Amplifier(["C3", "C4"]), tmp_path / "north" / "site.toml"
    with federation(tmp_path) as real:
        real.join("north", data)
        assert failed("--stream", amplifier.name, expect=0) == {}
        settings, port = file.read_text(), f":{real.folder.settings.port}"
        actions.revoke(real.folder, "north")
        assert "revoked" in failed()["enrolment"]
        file.write_text(settings.replace(port, f":{real.folder.settings.web_port}"))
        assert "does not speak TLS" in failed()["TLS"]
    file.write_text(settings.replace(port, f":{free_port()}"))
    data.rename(tmp_path / "away")
    assert failed("--stream", "absent").keys() == {"TCP", "data", "LSL"}
    amplifier.unplug()
