"""Whole reports, from small synthetic federations."""

import base64
import html
import json
import re
import tomllib
from dataclasses import replace

import pytest

from nasion.demo.synthetic import synthesize
from nasion.evaluation.design import Design
from nasion.report.simulation_report import write_simulation_report
from nasion.simulation.federate import federate
from nasion.simulation.sites import load_sites
from nasion.simulation.studies import load_study, plan_for
from nasion.workflows.evaluate import evaluate
from tests.support.browser import page_as_shown
from tests.support.synthetic_sites import write_edf, write_site

MARKUP = '</pre><b id="planted">$x^$</b><script>document.title="run"</script>'
BRIEF = ["federation.rounds=2", "training.steps=4"]
PICTURE = re.compile(r'src="data:image/svg\+xml;base64,([^"]+)"')
EVERY_FIGURE = [
    *("learning", "electrodes", "roc", "confusion", "traces", "band-power", "relevance"),
    "embedding",
]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("private-folder")
    north = ["Lovelace", "Hopper", "Noether"]
    return {
        "north": write_site(root / "n", ["C3", "P3", "C4", "P4"], 128, subjects=north, seed=1),
        "south": write_site(root / "s", ["C3-P3", "C4-P4"], 128, subjects=["Meitner"], seed=2),
    }


def simulated(study, folders, path, alter=lambda sites: sites):
    sites = alter(load_sites(folders, study, lambda *progress: None))
    plan = plan_for(study)
    outcome = federate(plan, sites)
    write_simulation_report(path, plan, folders, sites, outcome)
    return path.read_text("utf-8"), outcome


@pytest.fixture(scope="module")
def simulation(folders, tmp_path_factory):
    """North holds out one subject. South has only one, and so cannot."""
    out = tmp_path_factory.mktemp("simulation")
    (out / "study.toml").write_text(
        f"events.label = 'seizure'\n[labels]\n'背景' = []\nseizure = ['seizure', '{MARKUP}']\n",
        "utf-8",
    )
    study = load_study(out / "study.toml", overrides=[*BRIEF, "federation.holdout=0.34"], seed=7)
    return simulated(study, folders, out / "report.html")


@pytest.fixture(scope="module")
def evaluation(folders, tmp_path_factory):
    out = tmp_path_factory.mktemp("evaluation")
    study = load_study("seizure", overrides=BRIEF)
    metrics = evaluate([study], folders, out, Design(folds=2, seeds=1), jobs=1)
    return (out / "report.html").read_text("utf-8"), metrics["methods"][study.method]


def sections(report):
    return dict(re.findall(r'<section id="([\w-]+)">(.*?)</section>', report, re.S))


def words(fragment):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", fragment)).split())


def card(report, site):
    return words(re.search(rf"<h3>{site}</h3>(.*?)</article>", report, re.S)[1])


def pictures(fragment):
    return [base64.b64decode(source).decode() for source in PICTURE.findall(fragment)]


@pytest.mark.parametrize("command", ["simulation", "evaluation"])
def test_verdicts_come_first_and_the_study_last_with_every_figure_between(command, request):
    found = sections(request.getfixturevalue(command)[0])
    figures = ["alarms"] * (command == "evaluation") + EVERY_FIGURE
    assert list(found) == ["verdicts", *figures, "numbers", "study"]
    assert all(pictures(found[name]) for name in figures)
    assert re.search(r"Seeds? \d.*torch \d.*rounds = 2", words(found["study"]))


@pytest.mark.parametrize("command", ["simulation", "evaluation"])
def test_report_names_no_subject_file_or_folder_and_refers_to_nothing_outside(command, request):
    report = request.getfixturevalue(command)[0]
    readable = re.sub(r"base64,[^\"]*", "", "".join([report, *pictures(report)]))
    for private in ("Lovelace", "Hopper", "Noether", "Meitner", ".edf", "private-folder"):
        assert private not in readable
    assert {address[:1] for address in re.findall(r'href="([^"]*)', report)} == {"#"}
    assert {address[:5] for address in re.findall(r'src="([^"]*)', report)} == {"data:"}
    assert "not a medical device" in words(report)
    assert "flatter" in words(report).partition("rich in events")[2]


def test_simulated_accuracy_stands_beside_training_alone_and_chance(simulation):
    report, outcome = simulation
    scores = outcome.history[outcome.best_round + 1]["north"]
    federated, alone = scores.federated.balanced_accuracy, scores.alone.balanced_accuracy
    assert f"federated {federated:.0%} alone {alone:.0%} chance 50%" in card(report, "north")
    assert "also chose the round" in words(report)


def test_site_with_no_held_out_subject_gets_no_score_and_its_figures_say_so(simulation):
    report, found = simulation[0], sections(simulation[0])
    assert re.fullmatch(r"No verdict [^%]*nasion evaluate[^%]*", card(report, "south"))
    assert "south" not in words(found["roc"] + found["confusion"])
    for name in ("learning", "traces", "band-power", "relevance"):
        assert re.search(r"north(, example 1)? (1|a) held-out subject", words(found[name]))
        assert re.search(r"south(, example 1)? (1|a) training subject", words(found[name]))
    assert "training subjects at south" in words(found["embedding"])


def test_evaluated_accuracy_stands_beside_every_baseline_under_the_same_verdict(evaluation):
    report, method = evaluation
    north, shown = method["sites"]["north"], card(report, "north")
    assert shown.startswith(north["verdict"]["text"].partition(":")[0])
    for arm, scores in north["arms"].items():
        name = "simple baseline" if arm == "logistic" else arm
        assert f"{name} {scores['balanced_accuracy']['value']:.0%}" in shown
    assert shown.endswith("chance 50%")
    assert "training subject," not in words(sections(report)["traces"])


def test_evaluation_that_leaves_sites_out_reports_each_of_several_methods(folders, tmp_path):
    studies = [load_study("seizure", method=m, overrides=BRIEF) for m in ("tangent", "channel-set")]
    design = Design(folds="sites", seeds=1, compare=("pooled",))
    evaluate(studies, folders, tmp_path, design, jobs=1)
    found = sections((tmp_path / "report.html").read_text("utf-8"))
    assert re.findall(r"With the method ([\w-]+)", found["verdicts"]) == ["tangent", "channel-set"]
    assert "does not compare" in found["verdicts"]
    assert "all sites pooled" in found["learning"]
    assert len(pictures(found["relevance"])) == 2


def test_cued_study_of_three_classes_with_vector_inputs_gets_averages(tmp_path):
    labels, names = ["C3", "Cz", "C4"], ["left", "right", "feet"]
    cues = [(2 + 4 * trial, 0, names[trial % 3]) for trial in range(12)]
    for seed in range(2):
        samples = synthesize(labels, 128, 52, seed=seed)
        write_edf(tmp_path / "lab" / f"s{seed}" / "run.edf", labels, 128, samples, cues)
    overrides = [*BRIEF, "federation.min_sites=1", "federation.holdout=0.5", "labels.feet=['feet']"]
    study = load_study("imagery", overrides=overrides)
    assert len(study.classes) == 3
    report, _ = simulated(study, {"lab": tmp_path / "lab"}, tmp_path / "report.html")
    assert "12 trials of 1 held-out subject" in words(sections(report)["averages"])
    assert card(report, "lab").endswith("chance 33%")
    assert "alarm" not in words(sections(report)["traces"])


def test_recordings_that_vanish_during_training_cost_only_the_heads(folders, tmp_path, caplog):
    def moved(sites):
        return {n: [replace(r, path=tmp_path / "gone.edf") for r in rs] for n, rs in sites.items()}

    study = load_study("seizure", overrides=BRIEF)
    report, _ = simulated(study, folders, tmp_path / "report.html", moved)
    assert list(sections(report)) == [
        *("verdicts", "learning", "traces", "embedding", "numbers", "study")
    ]
    assert "trained, but not tested" in report
    assert "gone.edf" in caplog.text


def test_in_a_browser_pictures_load_markup_stays_text_and_a_phone_need_not_scroll(
    simulation, tmp_path
):
    # The report allows no script, so a page around it does the looking.
    probe = """
        const page = frame.contentDocument, root = page.documentElement;
        document.body.textContent = JSON.stringify({
            loaded: [...page.images].map(image => image.naturalWidth > 0),
            planted: page.querySelectorAll("#planted, script").length,
            study: page.querySelector("pre").textContent,
            overflow: root.scrollWidth - root.clientWidth,
        });"""
    outer = tmp_path / "outer.html"
    outer.write_text(
        f'<meta charset="utf-8"><script>function look(frame) {{{probe}}}</script><body>'
        f'<iframe width="360" onload="look(this)" srcdoc="{html.escape(simulation[0])}"></iframe>',
        "utf-8",
    )
    shown = page_as_shown(outer.as_uri(), tmp_path)
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.S)[1]))
    assert seen["loaded"] == [True] * len(pictures(simulation[0]))
    assert seen["planted"] == 0
    assert tomllib.loads(seen["study"])["labels"] == {"背景": [], "seizure": ["seizure", MARKUP]}
    assert seen["overflow"] == 0
