"""`nasion evaluate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from nasion.cli.failures import require_torch
from nasion.cli.output import JsonFlag, print_json, progress_bar
from nasion.cli.study_options import SeedOption, SetOption, SitesOption, StudyArgument
from nasion.console import print_table, printable


def register(app: typer.Typer) -> None:
    app.command()(evaluate)


def evaluate(
    study: StudyArgument,
    sites: SitesOption,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the results. Give it again to resume.")
    ],
    methods: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="M", help="Instead of the study's method. Repeatable."),
    ] = None,
    folds: Annotated[
        str,
        typer.Option(
            metavar="N|loso|sites", help="Folds by subject, or leave one subject or one site out."
        ),
    ] = "4",
    subject_sites: Annotated[
        bool, typer.Option("--subject-sites", help="Federate each subject as a site of its own.")
    ] = False,
    label_share: Annotated[
        float, typer.Option(metavar="SHARE", help="Train with only this share of the labels.")
    ] = 1.0,
    known_trials: Annotated[
        int,
        typer.Option(
            metavar="N", min=0, help="Also train on each test subject's first N per class."
        ),
    ] = 0,
    compare: Annotated[
        str, typer.Option(metavar="ARMS", help="Which of the three to train.")
    ] = "alone,federated,pooled",
    seeds: Annotated[int, typer.Option(metavar="N", help="How many seeds to average.")] = 3,
    seed: SeedOption = None,
    overrides: SetOption = None,
    subject_pattern: Annotated[
        str | None,
        typer.Option(metavar="REGEX", help="Its first group finds the subject in a file's path."),
    ] = None,
    file_is_subject: Annotated[
        bool,
        typer.Option(
            "--file-is-subject", help="Confirm that each file with no subject is another person."
        ),
    ] = False,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Local processes. By default one per core."),
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Work on this Dask scheduler (or scheduler file)."),
    ] = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    as_json: JsonFlag = False,
) -> None:
    """Compare training alone, federated and pooled, on subjects left out of training."""
    require_torch()
    from nasion.api import runs
    from nasion.simulation.sites import parse_sites

    with progress_bar() as progress:
        result = runs.evaluate(
            study,
            parse_sites(sites),
            out=out,
            method=methods,
            settings=overrides,
            seed=seed,
            folds=folds,
            seeds=seeds,
            compare=compare,
            subject_sites=subject_sites,
            label_share=label_share,
            known_trials=known_trials,
            subject_pattern=subject_pattern,
            file_is_subject=file_is_subject,
            jobs=jobs,
            cluster=cluster,
            report=report,
            progress=progress,
        )
    if as_json:
        print_json(result.metrics)
        return
    _print_methods(result.metrics)
    print(f"Metrics: {printable(out / 'metrics.json')}")
    if report:
        print(f"Report: {printable(result.report)}")


def _print_methods(metrics: Mapping[str, Any]) -> None:
    from nasion.evaluation import membership, text

    for name, method in metrics["methods"].items():
        print(printable(text.heading(name, method, metrics["design"])), end="\n\n")
        for table in (text.alarm_table, text.verdict_table, text.window_table, text.event_table):
            headings, rows = table(method)
            if rows:
                print_table(headings, rows)
                print()
        print(printable("\n".join(text.notes(method))), end="\n\n")
        print_table(*membership.membership_table(method))
        print("", membership.EXPLANATION, *membership.membership_notes(method), "", sep="\n")
