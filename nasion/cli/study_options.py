"""The arguments of every command that takes a study."""

from pathlib import Path
from typing import Annotated

import typer

StudyArgument = Annotated[
    str, typer.Argument(metavar="STUDY", help="A TOML file, or seizure, imagery or workload.")
]
MethodOption = Annotated[
    str | None, typer.Option("--method", metavar="M", help="Instead of the study's method.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a study key. Repeatable."),
]
SeedOption = Annotated[
    int | None, typer.Option("--seed", metavar="N", help="Instead of the study's seed.")
]
StartOption = Annotated[
    Path | None,
    typer.Option("--start-from", metavar="MODEL", help="Begin with an earlier model's weights."),
]
SitesOption = Annotated[
    list[str],
    typer.Option("--site", metavar="NAME=FOLDER", help="A site and its recordings. Repeatable."),
]
