"""Three real sites under secure aggregation and differential privacy, on synthetic EEG.

"north" runs in a thread, so that every message that it sends can be read.
"""

import json
import shutil

import edfio
import pytest

from nasion_edge.site.state.folder import open_site, read_identity
from nasion_edge.site.state.ledger import Ledger
from nasion_protos.trust.audit_log import AuditLog
from nasion_protos.trust.keys import key_bytes
from tests.support.commands import nasion
from tests.support.federations import federation
from tests.support.recorded_site import overheard_site
from tests.support.synthetic_sites import write_site

MARKER = "Zq7Xmarker"
BRIEF = ["federation.rounds=4", "training.steps=3", "training.batch_size=16"]


def printed(*arguments, expect=0):
    return nasion(*arguments, expect=expect).stdout


def marked_site(folder, seed):
    names = [f"{MARKER}{number}" for number in range(2)]
    write_site(folder, ["C3-P3", "C4-P4"], 128, subjects=names, seed=seed, duration_s=40)
    for path in folder.rglob("*.edf"):
        edf = edfio.read_edf(path.read_bytes())
        edf.patient = edfio.Patient(code=MARKER, name=MARKER)
        edf.recording = edfio.Recording(hospital_administration_code=MARKER)
        edf.add_annotations([edfio.EdfAnnotation(3, 1, f"seen by {MARKER}")])
        edf.write(path)
    (folder / names[0] / f"{MARKER}-torn.edf").write_text(MARKER)
    return folder


def set_policy(real, site, rules):
    file = real.root / site / "site.toml"
    head, _, tail = file.read_text().partition("[policy]\n")
    file.write_text(f"{head}[policy]\n{rules}\n{tail[tail.index('[channels]') :]}")


def activity(real, site):
    return next(each["activity"] for each in real.status()["sites"] if each["name"] == site)


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """After one study without noise, which a policy first forbids, and one with, and a crash."""
    data = tmp_path_factory.mktemp("data")
    folders = {name: marked_site(data / name, n) for n, name in enumerate(["south", "east"])}
    with federation(tmp_path_factory.mktemp("federation"), folders) as real:
        real.join("north", marked_site(data / "north", 9), "--auto-approve")
        with overheard_site(real.root / "north") as real.north:
            set_policy(real, "east", "max_epsilon = 20")
            real.submit("seizure", *(f"--set={each}" for each in BRIEF))
            real.wait_for(lambda: activity(real, "east") == "declined")
            real.declined = printed("site", "audit", real.root / "east")
            keys = {
                site: json.loads(printed("site", "status", real.root / site, "--json"))["key"]
                for site in ("north", "south")
            }
            set_policy(real, "east", "\n".join(f'peers.{s} = "{key}"' for s, key in keys.items()))
            real.finish()

            real.submit("seizure", *(f"--set={each}" for each in [*BRIEF, "privacy.epsilon=8"]))
            real.wait_for(lambda: Ledger(real.root / "south" / "ledger.sqlite").charges())
            real.kill("south")
            real.run("south")
            real.finish()
            real.wait_for(lambda: all(real.log(site).count(": done.") == 2 for site in folders))
            yield real


def test_a_marker_in_headers_names_and_annotations_leaves_no_site(real):
    sent = b"".join(request.SerializeToString() for request in real.north.requests)
    files = [real.root / "coordinator.log", *real.coordinator.rglob("*.*")]
    files += real.root.glob("*/**/*.onnx")
    kept = b"".join(path.read_bytes() for path in files if not path.name.endswith("-shm"))
    assert len(sent) > 100_000
    assert MARKER in real.log("south")
    for encoding in ("utf-8", "utf-16-le"):
        assert MARKER.lower().encode(encoding) not in (sent + kept).lower()


def test_a_sites_key_never_leaves_it(real):
    key = read_identity(open_site(real.root / "north")).signer.key
    sent = b"".join(request.SerializeToString() for request in real.north.requests)
    for form in (key.private_numbers().private_value.to_bytes(32), key_bytes(key).split(b"\n")[2]):
        assert form not in sent


def test_a_site_whose_policy_forbids_a_study_sends_nothing_for_it_even_with_auto_approve(real):
    assert "it has no differential privacy (max_epsilon)" in real.log("east")
    assert "Nothing that was derived from a recording has been sent" in real.declined


def test_the_ledger_holds_the_steps_that_were_run_although_the_site_was_killed(real):
    for site in ("north", "south", "east"):
        assert [
            each.steps for each in Ledger(open_site(real.root / site).ledger_path).charges()
        ] == [12]
        said = real.study()["sites"][site]
        assert (said["subjects"], said["windows"], said["federated"]) == (None, {}, None)
        assert 7.9 < said["epsilon"] <= 8
    assert "ε spent" in printed("coordinator", "status", real.coordinator)


def test_the_audit_says_in_words_what_left_and_both_logs_hold(real):
    theirs = real.coordinator / "audit.jsonl"
    shown = printed("site", "audit", real.root / "east", "--coordinator-log", theirs)
    assert shown.count("The log is intact") == 2
    assert "- masked weight changes (4 messages" in shown
    assert "with noise; the coordinator can read only their sum over 3 sites" in shown
    assert "Privacy spent for each subject" in shown
    assert "The log is intact" in printed("coordinator", "audit", real.coordinator)


def tampered(log, how):
    lines = log.read_text().splitlines(keepends=True)
    first = next(n for n, line in enumerate(lines) if "masked" in line)
    if how == "edited":
        lines[first] = lines[first].replace("masked", "harmless")
    log.write_text("".join(lines if how == "edited" else lines[:first]))
    if how == "rewritten":
        AuditLog(log).add(*[{"kind": "heartbeat"}] * len(lines))


@pytest.mark.parametrize("how", ["edited", "cut short", "rewritten"])
def test_a_tampered_log_is_found_out_at_either_end(real, how, tmp_path):
    copy = shutil.copytree(real.root / "north", tmp_path / "north")
    (copy / "audit.receipts").unlink()  # whoever can change the log can do that too
    tampered(copy / "audit.jsonl", how)
    shown = printed("site", "audit", copy, expect=1)
    assert "CANNOT BE TRUSTED" in shown
    assert how in shown

    tampered(theirs := shutil.copy(real.coordinator / "audit.jsonl", tmp_path / "theirs"), how)
    arguments = real.root / "north", "--offline", "--coordinator-log", theirs
    assert how in printed("site", "audit", *arguments, expect=1).split("coordinator's log:")[1]
