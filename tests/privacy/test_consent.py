"""Consent can end, and the log says who decided what."""

import getpass
import json
from datetime import date, timedelta

import pytest

from nasion_edge.site.state.folder import open_site
from nasion_edge.site.state.policy import Declined
from nasion_protos.base.errors import InputError
from nasion_protos.trust.audit_log import AuditLog
from nasion_protos.wire.updates import Report
from tests.support.commands import nasion
from tests.support.lax_coordinator import secure_round
from tests.support.site_folders import listed, new_site, offer, taking_part, with_policy

REPEATS = "federation.repeat_hours=1"
BRIEF = ["method=channel-set", "federation.rounds=3", "training.steps=2", "training.batch_size=8"]
PRIVATE = [*BRIEF, "privacy.epsilon=8"]


@pytest.fixture
def site(tmp_path):
    return new_site(tmp_path, subjects=3)


def run(command, site, *arguments, expect=0):
    done = nasion("site", command, site.path, *arguments, expect=expect)
    return done.stderr if expect == 2 else done.stdout


def logged(site, kind):
    entries = json.loads(run("audit", site, "--offline", "--json"))["entries"]
    return [entry for entry in entries if entry["kind"] == kind]


def log_as_sent(site, study, round, report):
    """As the link does before an update leaves."""
    said = report.model_dump(mode="json", exclude_defaults=True)
    AuditLog(site.audit_path).add(
        {"kind": "report", "study": study, "round": round, "report": said, "bytes": 1}
    )


def test_an_approval_is_logged_with_its_user_and_the_studys_hash(site):
    offered = listed(offer(site))
    run("approve", site)
    [entry] = logged(site, "approval")
    assert (entry["study"], entry["digest"]) == (1, offered.plan.study.digest)
    assert getpass.getuser() in entry["user"]


def test_undoing_an_approval_ends_the_repeats_too_until_it_is_given_again(site):
    first, later = (offer(site, REPEATS, number=number) for number in (1, 500))
    listed(first)
    run("approve", site)
    assert later.approved
    listed(later)
    run("approve", site, "--undo", "--by", "Ethics committee")
    assert not any(each.approved for each in (first, later, offer(site, REPEATS, number=501)))
    assert "undone" in run("status", site)
    assert "approval undone: study 500" in run("audit", site, "--offline")
    assert logged(site, "approval undone")[0]["by"] == "Ethics committee"
    run("approve", site)
    assert offer(site, REPEATS, number=501).approved


def test_an_undone_approval_outranks_auto_approve_also_if_the_study_is_submitted_anew(site):
    run("policy", site, "auto_approve=true")
    site = open_site(site.path)
    assert listed(offer(site)).approved
    run("approve", site, "--undo")
    assert not offer(site).approved
    assert not offer(site, number=2).approved
    assert offer(site, "seed=1", number=3).approved


def test_an_approval_by_the_first_version_holds_until_it_is_undone(site):
    offered = listed(offer(site))
    (offered.folder / "approved").write_text(offered.plan.study.digest)
    assert offered.approved
    run("approve", site, "--undo")
    assert not offered.approved
    assert not (offered.folder / "approved").exists()


def test_an_approval_holds_through_its_last_day_and_no_longer(site):
    offered, today = listed(offer(site)), date.today()
    assert "today or a later day" in run(
        "approve", site, f"--until={today - timedelta(1)}", expect=2
    )
    run("approve", site, f"--until={today + timedelta(1)}")
    assert offered.approved
    assert f"until {today + timedelta(1)}" in run("status", site)
    offered.approve(until=offered.decision.until - timedelta(days=2))
    assert not offered.approved
    with pytest.raises(Declined, match=r"has expired.*nasion site approve"):
        offered.require_not_ended()


@pytest.mark.parametrize("words", [("approve", "1", "--undo"), ("withdraw", "s02")])
def test_an_update_is_not_sent_if_consent_ended_while_it_was_computed(site, words):
    offered = listed(offer(site, "privacy.secure_aggregation=true"))
    run(words[0], site, *words[1:])
    assert secure_round([offered])[1].keys() == {"north"}
    assert not logged(site, "report")


def test_policy_changes_are_logged_with_their_user_or_as_made_by_hand(site):
    file = site.path / "site.toml"
    file.write_text(file.read_text() + "\n# Agreed in March.\nmax_epsilon = 8\n")
    run("policy", site, "min_subjects=2", f"peers.south={'ab' * 32}", "--by", "The board")
    file.write_text(file.read_text().replace("min_subjects = 2", "min_subjects = 1"))
    run("policy", site, "max_epsilon=")
    changes = [(each["rules"], bool(each["user"])) for each in logged(site, "policy changed")]
    assert changes == [
        ({"peers": {"south": "ab" * 32}, "min_subjects": 2}, True),
        ({"min_subjects": 1}, False),
        ({"max_epsilon": None}, True),
    ]
    assert "# Agreed in March." in file.read_text()
    assert "min_subjects = 1; found in site.toml, saved" in run("audit", site, "--offline")


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ("min_subject=2", 'Did you mean "min_subjects"'),
        ("min_subjects=many", "Nothing was changed"),
        ("min_subjects", "write KEY=VALUE"),
        ("withdrawn=[]", "nasion site withdraw"),
    ],
)
def test_a_rule_that_cannot_hold_changes_nothing(site, rule, said):
    before = (site.path / "site.toml").read_bytes()
    assert said in run("policy", site, "share_montage=true", rule, expect=2)
    assert (site.path / "site.toml").read_bytes() == before


def test_a_site_can_say_whether_a_subject_was_used_in_which_studies_and_who_agreed(site):
    listed(offer(site, *BRIEF))
    run("approve", site, "--by", "Ethics committee")
    taking_part(site, *BRIEF)
    for round in range(3):
        log_as_sent(site, 1, round, Report(windows=(1, 1), subjects=3))
    shown = run("withdraw", site, "S02", "s99")
    assert "S02 has 1 recording" in shown
    assert "NO RECORDING is of s99" in shown
    assert "nasion cache clear" in shown
    taking_part(open_site(site.path), *BRIEF)
    log_as_sent(site, 1, 3, Report(windows=(1, 1), subjects=3))

    shown = run("subject", site, "sub-s02")
    for said in (
        "used in 1 study",
        "rounds 0 to 2,",
        "for Ethics committee",
        "withdrawal: sub-s02",
    ):
        assert said in shown
    assert "rounds 0 to 3," in run("subject", site, "s01")
    assert "shows no use" in run("subject", site, "s04")
    assert "s02" not in site.audit_path.read_text().lower()
    run("withdraw", site, "s02", "--undo")
    assert open_site(site.path).policy.withdrawn == ("s99",)


def test_the_answer_about_a_subject_admits_what_the_log_cannot_show(site):
    log_as_sent(site, 7, 1, Report(windows=(1, 1), subjects=3))  # as the first version left it
    taking_part(site, *BRIEF)
    log_as_sent(site, 1, 0, Report(windows=(1, 1), subjects=3))
    assert "cannot say for study 7:" in run("subject", site, "s01")
    (site.path / "identity" / "pseudonyms.secret").unlink()
    assert "cannot say for study 1, 7:" in run("subject", site, "s01")
    site.audit_path.write_text(site.audit_path.read_text().replace('"study":7', '"study":8'))
    assert "CANNOT BE TRUSTED" in run("subject", site, "s01", expect=1)


def spend(site, number):
    participation, weights = taking_part(site, *PRIVATE, number=number)
    for round in (1, 2, 3):
        log_as_sent(site, number, round, participation.work(round, weights, trains=True).report)


def test_a_lost_ledger_does_not_reset_the_privacy_budget(site):
    spend(site := with_policy(site.path, "max_epsilon = 8"), 1)
    site.ledger_path.unlink()
    with pytest.raises(Declined, match="over max_epsilon"):
        spend(site, 2)
    site.ledger_path.unlink()
    shown = run("audit", site, "--offline")
    assert "ε = 7.9" in shown
    assert "The ledger has lost some of that" in shown


def test_noised_updates_whose_cost_is_on_no_record_stop_a_site_that_has_a_budget(site):
    log_as_sent(site, 1, 1, Report(windows=(), subjects=0, epsilon=4))
    with pytest.raises(InputError, match=r"lacks what study 1 cost.*Restore"):
        spend(with_policy(site.path, "max_epsilon = 8"), 2)
    assert "What study 1 cost is missing" in run("audit", site, "--offline")
