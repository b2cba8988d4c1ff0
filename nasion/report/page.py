"""The parts of a report, and their way into one HTML file. Every string is plain text."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Literal

from jinja2 import Environment, StrictUndefined

from nasion_protos.base.files import write_whole
from nasion_protos.study.file import study_as_toml
from nasion_protos.study.schema import Study

_LIBRARIES = ("nasion", "torch", "numpy", "scipy", "scikit-learn", "onnx", "mne", "matplotlib")

Tone = Literal["gain", "level", "mixed", "loss", "chance", "unknown"]


@dataclass(frozen=True)
class Bar:
    label: str
    value: float
    """From 0 to 1."""
    colour: str
    interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Verdict:
    site: str
    tone: Tone
    headline: str
    explanation: str
    bars: Sequence[Bar] = ()
    chance: float = 0.0


@dataclass(frozen=True)
class Findings:
    """Of one method."""

    study: Study
    summary: str
    verdicts: Sequence[Verdict]


@dataclass(frozen=True)
class Panel:
    """One small picture. Panels flow into as many columns as the screen or the paper has."""

    title: str
    source: str
    """A data: address."""
    width: int
    """In CSS pixels, as is the height."""
    height: int
    note: str = ""
    key: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Figure:
    name: str
    """The same in every report, so that it can be linked to."""
    title: str
    caption: str
    panels: Sequence[Panel]
    key: Sequence[tuple[str, str]] = ()
    """What each colour means: (label, colour)."""


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Page:
    command: str
    findings: Sequence[Findings]
    cautions: Sequence[str]
    tables: Sequence[Table]
    figures: Sequence[Figure]
    facts: Mapping[str, str]
    """How the run was made: its seeds, folds and so on."""


def write_page(path: Path, page: Page) -> None:
    templates = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = templates.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    versions = [f"{name} {version(name)}" for name in _LIBRARIES]
    versions.append(f"Python {platform.python_version()} on {platform.system()}")
    write_whole(
        path,
        template.render(
            page=page,
            figures=[figure for figure in page.figures if figure.panels],
            study=page.findings[0].study,
            as_toml=study_as_toml,
            versions=versions,
        ),
    )
