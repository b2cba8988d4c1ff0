"""The tables of docs/results.md that compare methods and settings. Each cell is one `evaluate`.

    python benchmarks/method_tables.py TABLE ... --out DIR [--data DATA] [--seeds N]

DATA holds a folder per task, and in it one per site. Give the same --out again to resume.
"""

import argparse
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from nasion.cli.output import log_to_stderr
from nasion.evaluation.design import ALONE, FEDERATED, LOGISTIC, Design
from nasion.evaluation.scores.verdicts import shown
from nasion.simulation.studies import load_study
from nasion.workflows.evaluate import evaluate
from nasion_models.privacy.accounting import round_charge
from nasion_protos.base.errors import NasionError

Scores = Mapping[str, Any]
"""The mean over sites in metrics.json."""

PROBE = "training.freeze_encoder=true training.learning_rate=0.01"
FROM_SCRATCH = "pretraining.rounds=0"
NODES = "temporal,frequency,time-frequency,entropy,differential-entropy"
SANDWICHES = ("sandwich", "sandwich-mmd", "sandwich-averaged")
INCEPTION = "network.name=inception training.learning_rate=0.0005"
PRIVATE = "training.steps=5"
ADAPT = "adaptation.targets=[test]"
MIXUPS = {
    "FedAvg, no mixup": "training.mixup=none",
    "linear, α = 0.2": "training.mixup=linear",
    "linear, α = 5": "training.mixup=linear training.mixup_alpha=5",
    "left against right": "training.mixup=hemispheres",
    "a random half of the channels": "training.mixup=random-channels",
    "{α, β, γ} against {δ, θ}": "training.mixup=bands-split",
    "{δ, α, γ} against {θ, β}": "training.mixup=bands-alternate",
}


@dataclass(frozen=True)
class Bench:
    data: Path
    out: Path
    seeds: int
    jobs: int | None

    def scores(self, task: str, method: str, settings: str = "", **design: Any) -> Scores:
        return self.metrics(task, method, settings, **design)["mean"]

    def metrics(
        self, task: str, method: str, settings: str, arm: str = FEDERATED, **design: Any
    ) -> Mapping[str, Any]:
        folders = {site.name: site for site in sorted(self.data.glob(f"{task}/*/"))}
        if not folders:
            raise NasionError(f"{self.data / task}: needs a folder per site. See docs/data.md.")
        overrides = ["federation.holdout=0", *settings.split()]
        study = load_study(task, method=method, overrides=overrides)
        chosen = Design(seeds=self.seeds, compare=(arm,), **design)
        metrics = evaluate([study], folders, self.out, chosen, jobs=self.jobs, report=False)
        return metrics["methods"][method]

    def mixeeg(self, settings: str) -> Scores:
        """As in the paper: each subject is a site, and a quarter of them train in each round."""
        return self.scores(
            "workload", "mixeeg", f"federation.fraction=0.25 {settings}", subject_sites=True
        )


def cell(scores: Scores, metric: str = "auroc", arm: str = FEDERATED) -> str:
    return shown(scores["arms"][arm][metric])


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def headings(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")


def on_seizure(bench: Bench, rows: Mapping[str, tuple[str, str]]) -> None:
    headings("", "AUROC", "Balanced accuracy", "Logistic AUROC")
    for name, (method, settings) in rows.items():
        scores = bench.scores("seizure", method, settings)
        logistic = scores["arms"][LOGISTIC]["auroc"]["value"]
        row(name, cell(scores), cell(scores, "balanced_accuracy"), f"{logistic:.3f}")
    row("chance", "0.500", "0.500", "0.500")


def montagefl(bench: Bench) -> None:
    on_seizure(
        bench,
        {
            "Stream A": ("montagefl", "features.sets=[stream-a]"),
            'Stream B, `scale = "epoch"`': ("montagefl", "features.sets=[stream-b]"),
            'Stream B, `scale = "window"`': (
                "montagefl",
                "features.sets=[stream-b] features.scale=window",
            ),
            "both (`montagefl`)": ("montagefl", ""),
            "`channel-set`": ("channel-set", ""),
        },
    )


def graph(bench: Bench) -> None:
    def with_sets(others: str) -> tuple[str, str]:
        return "graph-lstm", f"features.sets=[{NODES},{others}]"

    on_seizure(
        bench,
        {
            "`graph-lstm`": ("graph-lstm", ""),
            "no memory weight": with_sets("riemann-adjacency,spearman-adjacency"),
            "Riemann adjacency alone": with_sets("riemann-adjacency,affine-distance"),
            "Spearman adjacency alone": with_sets("spearman-adjacency,affine-distance"),
        },
    )


def pretraining(bench: Bench) -> None:
    headings("AUROC", "10% of the labels", "All labels")
    for name, method, settings in [
        ("`graph-lstm`, pretrained", "graph-lstm", ""),
        ("`graph-lstm`, not pretrained", "graph-lstm", FROM_SCRATCH),
        ("`hfmca`, pretrained", "hfmca", ""),
        ("`hfmca`, not pretrained", "hfmca", FROM_SCRATCH),
        ("`hfmca`, frozen pretrained encoder", "hfmca", PROBE),
        ("`hfmca`, frozen random encoder", "hfmca", f"{PROBE} {FROM_SCRATCH}"),
    ]:
        both = [bench.scores("seizure", method, settings, label_share=s) for s in (0.1, 1.0)]
        row(name, *map(cell, both))
        if settings == FROM_SCRATCH:
            row(f"logistic, on the input of `{method}`", *(cell(s, arm=LOGISTIC) for s in both))
    row("chance", "0.500", "0.500")


def mixeeg(bench: Bench) -> None:
    headings("Accuracy", "MLP", "MLP, adaptation", "CNN", "CNN, adaptation")
    for name, mixup in MIXUPS.items():
        cells = []
        for network in ("mlp", "cnn"):
            settings = f"{mixup} network.name={network}"
            cells.append(cell(plain := bench.mixeeg(settings), "accuracy"))
            mixes = not mixup.endswith("none")
            cells.append(cell(bench.mixeeg(f"{settings} {ADAPT}"), "accuracy") if mixes else "")
        row(name, *cells)
    row("logistic", cell(plain, "accuracy", LOGISTIC), "", "", "")
    row("chance", f"{plain['chance']['accuracy']:.3f}", "", "", "")


def mixeeg_plots(bench: Bench) -> None:
    sweeps: list[tuple[str, str, Sequence[float]]] = [
        ("α of linear mixup", "training.mixup_alpha={}", [0.05, 0.2, 1, 5]),
        ("r: averages per window", f"{ADAPT} adaptation.share={{}}", [0.01, 0.1, 0.5]),
        ("s: windows per average", f"{ADAPT} adaptation.averaged={{}}", [2, 10, 50]),
        ("share of 20 clients per round", "federation.fraction={}", [0.04, 0.14, 0.25, 0.5]),
    ]
    unmixed = bench.mixeeg(MIXUPS["FedAvg, no mixup"])
    figure = Figure(figsize=(11, 3), layout="constrained")
    for ax, (title, setting, values) in zip(
        figure.subplots(1, 4, sharey=True), sweeps, strict=True
    ):
        found = [bench.mixeeg(setting.format(v))["arms"][FEDERATED]["accuracy"] for v in values]
        ax.fill_between(values, *([f[end] for f in found] for end in ("low", "high")), alpha=0.15)
        ax.plot(values, [each["value"] for each in found], "o-", label="MLP, linear mixup")
        for name, level, style in [
            ("no mixup", unmixed["arms"][FEDERATED]["accuracy"]["value"], "--"),
            ("logistic", unmixed["arms"][LOGISTIC]["accuracy"]["value"], "-."),
            ("chance", unmixed["chance"]["accuracy"], ":"),
        ]:
            ax.axhline(level, color="grey", linestyle=style, linewidth=1, label=name)
        ax.set(xscale="log", xlabel=title)
        ax.set_xticks(values, [f"{value:g}" for value in values])
        ax.minorticks_off()
    figure.axes[0].set_ylabel("accuracy, with 95% interval")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(bench.out / "mixeeg.png", dpi=100)
    print(bench.out / "mixeeg.png")


def sandwich(bench: Bench) -> None:
    rows = [("`tangent`", "tangent", "", FEDERATED)]
    for backbone, settings in [("shallow", ""), ("inception", INCEPTION)]:
        rows.append((f"{backbone} alone", "sandwich", f"{settings} sandwich.alignment=none", ALONE))
        rows += [(f"{backbone}, `{name}`", name, settings, FEDERATED) for name in SANDWICHES]
    sites = sorted(site.name for site in bench.data.glob("imagery/*/"))
    headings("Accuracy", *(f"`{site}`" for site in sites), "Mean")
    for known in (0, 5):
        row(f"**{known} trials of each hand known**", *[""] * (len(sites) + 1))
        for name, method, settings, arm in rows:
            found = bench.metrics("imagery", method, settings, arm, folds=3, known_trials=known)
            columns = [*(found["sites"][site] for site in sites), found["mean"]]
            row(name, *(cell(each, "accuracy", arm) for each in columns))
            if method == "tangent":
                logistic = [cell(each, "accuracy", LOGISTIC) for each in columns]
        row("logistic, on `tangent`", *logistic)
        row("chance", *(f"{each['chance']['accuracy']:.3f}" for each in columns))


def privacy(bench: Bench) -> None:
    """The last column: the same noise per patient would give ε = 8 with this many times as many."""
    headings("Unit", "ε", "Noise multiplier", "AUROC", "Balanced accuracy", "Patients for ε = 8")
    for unit, epsilons in [("subject", (1, 8, 50, 300, 1000)), ("window", (1, 8))]:
        settings = {e: f"{PRIVATE} privacy.unit={unit} privacy.epsilon={e}" for e in epsilons}
        noise = {
            epsilon: round_charge(
                load_study("seizure", method="channel-set", overrides=each.split())
            ).noise_multiplier
            for epsilon, each in settings.items()
        }
        for epsilon in epsilons:
            scores = bench.scores("seizure", "channel-set", settings[epsilon])
            more = f"{noise[8] / noise[epsilon]:.1f}×" if unit == "subject" else ""
            found = cell(scores), cell(scores, "balanced_accuracy")
            row(unit, str(epsilon), f"{noise[epsilon]:.2f}", *found, more)
    plain = bench.scores("seizure", "channel-set", PRIVATE)
    for name, arm in [("no noise", FEDERATED), ("logistic, no noise", LOGISTIC)]:
        row(name, "", "", cell(plain, arm=arm), cell(plain, "balanced_accuracy", arm), "")
    row("chance", "", "", "0.500", "0.500", "")


TABLES: dict[str, Callable[[Bench], None]] = {
    "montagefl": montagefl,
    "pretraining": pretraining,
    "graph": graph,
    "mixeeg": mixeeg,
    "mixeeg-plots": mixeeg_plots,
    "sandwich": sandwich,
    "privacy": privacy,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--data", type=Path, default=os.environ.get("NASION_TEST_DATA"))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    if given.data is None:
        parser.error("give --data, or set NASION_TEST_DATA")
    if given.seeds < 1 or (given.jobs or 0) < 0:
        parser.error("--seeds and --jobs start at 1")
    for name in given.tables:
        TABLES[name](Bench(given.data, given.out, given.seeds, given.jobs))
        print()


if __name__ == "__main__":
    log_to_stderr()
    try:
        main()
    except NasionError as error:
        sys.exit(f"error: {error}")
