"""What `simulate`, `evaluate` and `score` return."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from nasion.console import table_lines

Row = dict[str, str | float | None]

_WINDOW_SCORES = ("auroc", "balanced_accuracy")
_ALL = "(all)"


class _Result(ABC):
    @abstractmethod
    def table(self) -> list[Row]:
        """One dictionary for each row, which `pandas.DataFrame` takes as it is."""

    def __repr__(self) -> str:
        headings, *rows = self._cells()
        return "\n".join(table_lines(headings, rows))

    def _repr_html_(self) -> str:
        headings, *rows = self._cells()
        head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
        body = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows)
        return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in body)}</table>"

    def _cells(self) -> list[list[str]]:
        rows = self.table()
        keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        return [keys, *([_shown(row[key]) for key in keys] for row in rows)]


@dataclass(frozen=True, kw_only=True, repr=False)
class SimulationResult(_Result):
    model: Path
    report: Path
    best_round: int
    metrics: dict[str, Any]
    """As in metrics.json."""

    def table(self) -> list[Row]:
        """A row for each site, with the scores on its held-out subjects."""
        alarms = (self.metrics["alarms"] or {"sites": {}})["sites"]
        return [
            {"site": name}
            | {key: site[key] for key in ("subjects", "held_out_subjects", "epsilon")}
            | {
                k: alarms.get(name, {}).get(k)
                for k in ("hours", "events", "caught", "false_alarms")
            }
            | {key: (site["federated"] or {}).get(key) for key in _WINDOW_SCORES}
            | {f"{key}_alone": (site["alone"] or {}).get(key) for key in _WINDOW_SCORES}
            | {"chance": site["federated"] and self.metrics["chance"]["balanced_accuracy"]}
            for name, site in self.metrics["sites"].items()
        ]


@dataclass(frozen=True, kw_only=True, repr=False)
class EvaluationResult(_Result):
    report: Path | None
    metrics: dict[str, Any]
    """As in metrics.json, which also has the intervals."""

    def table(self) -> list[Row]:
        """A row for each method, site and arm."""
        return [
            {"method": method, "site": name, "arm": arm, "subjects": site["subjects"]}
            | _alarms(site["alarms"].get(arm, {}))
            | {key: scores[key]["value"] for key in _WINDOW_SCORES}
            | {"chance": site["chance"]["balanced_accuracy"]}
            for method, found in self.metrics["methods"].items()
            for name, site in found["sites"].items()
            for arm, scores in site["arms"].items()
        ]


@dataclass(frozen=True, kw_only=True, repr=False)
class ScoreResult(_Result):
    """Over all subjects. The first six are None for a model that raises no alarms."""

    events: int | None
    caught: int | None
    false_alarms: int | None
    hours: float | None
    false_alarms_per_day: float | None
    median_delay_s: float | None
    auroc: float | None
    balanced_accuracy: float | None
    metrics: dict[str, Any]
    """What `nasion score --json` prints."""

    def table(self) -> list[Row]:
        """A row for each subject, and one for all."""
        return [
            {"subject": name, **scores_in(own), "chance": own["chance_balanced_accuracy"]}
            for name, own in [*self.metrics["subjects"].items(), (_ALL, self.metrics)]
        ]


def scores_in(found: Mapping[str, Any]) -> dict[str, Any]:
    return {key: found.get(key) for key in ScoreResult.__annotations__ if key != "metrics"}


def _alarms(found: Mapping[str, Any]) -> Row:
    rates = {
        k: found[k]["value"] if found else None for k in ("false_alarms_per_day", "median_delay_s")
    }
    return {key: found.get(key) for key in ("hours", "events", "caught")} | rates


def _shown(value: str | float | None) -> str:
    if isinstance(value, float):
        return f"{round(value, 3 if abs(value) < 1 else 1):g}"
    return "-" if value is None else str(value)
