"""Events caught against false alarms a day, as the threshold moves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import PercentFormatter

from nasion.report.canvas import ARM_COLOURS, FAINT, panel
from nasion.report.figures.score_plots import arms_key
from nasion.report.page import Figure
from nasion_protos.study.schema import Events

_TICKS = (0, 1, 2, 5, 10, 20, 50, 100, 200)


@dataclass(frozen=True)
class AlarmCurve:
    hours: float
    events: float
    points: Sequence[Mapping[str, float]]
    """`caught` and `false_alarms` at each threshold."""
    chosen: Mapping[str, float]
    """The same for the rule that the model runs by."""


def alarm_curve_figure(arms: Mapping[str, AlarmCurve], rule: Events, whose: str) -> Figure:
    arms = {arm: each for arm, each in arms.items() if each.events and each.hours}
    caption = (
        "A lower threshold catches more, and raises more false alarms; the top left corner is "
        "best. The dot is the rule that the model runs by"
        f"{', and the dashed line the budget' * bool(rule.false_alarms_per_day)}. {whose}"
    )
    panels = [
        panel(
            "all sites",
            f"{first.events:g} events in {first.hours:,.1f} hours",
            partial(_draw, arms, rule),
            (500, 280),
        )
        for first in [*arms.values()][:1]
    ]
    return Figure("alarms", "Caught against false alarms", caption, panels, arms_key(arms))


def _draw(arms: Mapping[str, AlarmCurve], rule: Events, canvas: Canvas) -> None:
    ax = canvas.subplots()
    for arm, curve in reversed([*arms.items()]):
        per_day, caught = zip(
            *(
                (24 * each["false_alarms"] / curve.hours, each["caught"] / curve.events)
                for each in [*curve.points, curve.chosen]
            ),
            strict=True,
        )
        ax.plot(per_day[:-1], caught[:-1], color=ARM_COLOURS[arm])
        ax.plot(per_day[-1], caught[-1], "o", color=ARM_COLOURS[arm], markeredgecolor="white", ms=8)
    if rule.false_alarms_per_day:
        ax.axvline(rule.false_alarms_per_day, color=FAINT, linestyle="--", linewidth=1)
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set_xticks(_TICKS, [*map(str, _TICKS)])
    ax.minorticks_off()
    ax.set(xlim=(-0.2, 300), ylim=(0, 1.04), xlabel="false alarms a day", ylabel="caught")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
