"""`nasion simulate` and `nasion study`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from nasion.cli.failures import require_torch
from nasion.cli.output import JsonFlag, print_json, progress_bar
from nasion.cli.study_options import (
    MethodOption,
    SeedOption,
    SetOption,
    SitesOption,
    StartOption,
    StudyArgument,
)
from nasion.console import print_table, printable


def register(app: typer.Typer) -> None:
    app.command("study")(show_study)
    app.command()(simulate)


def show_study(
    study: StudyArgument,
    method: MethodOption = None,
    overrides: SetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a study, and print it with every key resolved."""
    from nasion.simulation.studies import load_study
    from nasion_protos.study.file import study_as_toml

    resolved = load_study(study, method=method, overrides=overrides or ())
    if as_json:
        print_json(resolved.model_dump(mode="json"))
    else:
        print(printable(study_as_toml(resolved)), end="")


def simulate(
    study: StudyArgument,
    sites: SitesOption,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the model, metrics and report.")],
    method: MethodOption = None,
    overrides: SetOption = None,
    seed: SeedOption = None,
    start_from: StartOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a study's rounds in one process, on folders that you hold."""
    require_torch()
    from nasion.api import runs
    from nasion.simulation.sites import parse_sites
    from nasion_protos.alarms.wording import alarm_text
    from nasion_protos.study.schema import Study

    folders = parse_sites(sites)
    with progress_bar() as progress:
        metrics = runs.simulate(
            study,
            folders,
            out=out,
            method=method,
            settings=overrides,
            seed=seed,
            start_from=start_from,
            jobs=None,
            progress=progress,
        ).metrics
    resolved = Study.model_validate(metrics["study"])
    if as_json:
        print_json(metrics)
        return
    print(*map(printable, metrics["privacy"]), sep="\n")
    print_alarm_scores(alarm_text(resolved, metrics["alarms"], metrics["sites"]))
    print_site_scores(metrics["sites"], len(resolved.classes))
    rounds = resolved.rounds
    what = "Shared middle" if resolved.sandwich else "Model"
    print(f"{what} of round {metrics['best_round']} of {rounds}: {printable(out / 'model.onnx')}")
    if resolved.sandwich or resolved.training.personalise_steps:
        for site in folders:
            print(printable(f"Model of {site}: {out / f'model-{site}.onnx'}"))
    print(f"Report: {printable(out / 'report.html')}")


def print_alarm_scores(text: Mapping[str, Any]) -> None:
    if rows := text["table"]:
        print_table(rows[0], rows[1:])
    for line in text["lines"]:
        print(printable(line))


def print_site_scores(sites: Mapping[str, Mapping[str, Any]], classes: int) -> None:
    def cell(scores: Mapping[str, float] | None) -> str:
        return f"{scores['auroc']:.2f} / {scores['balanced_accuracy']:.2f}" if scores else "-"

    if spent := {name: site["epsilon"] for name, site in sites.items() if site["epsilon"]}:
        print_table(["site", "ε spent"], [(name, f"{each:.2f}") for name, each in spent.items()])
        print("Counts and scores are withheld. `nasion evaluate` shows what the noise costs.")
        return
    print_table(
        ["site", "subjects", "held out", "windows", "federated", "alone"],
        [
            [
                *(name, site["subjects"], site["held_out_subjects"]),
                ", ".join(f"{count} {label}" for label, count in site["windows"].items()),
                *(cell(site["federated"]), cell(site["alone"])),
            ]
            for name, site in sites.items()
        ],
    )
    if any(site["federated"] for site in sites.values()):
        print(
            f"AUROC / balanced accuracy (chance 0.50 / {1 / classes:.2f}) on the held-out "
            "subjects, who also chose the round."
        )
    elif not any(site["held_out_subjects"] for site in sites.values()):
        print("No scores: no site holds subjects out. See federation.holdout.")
