"""The figures that run one model on each site's signal. Both commands show them."""

from collections.abc import Sequence
from dataclasses import replace

from nasion.report.canvas import colours_for
from nasion.report.excerpts import read_excerpts
from nasion.report.figures import band_power, relevance
from nasion.report.figures.cued_averages import cued_caption, cued_panels
from nasion.report.figures.traces import traces_figure
from nasion.report.page import Figure, Panel
from nasion.report.sample import SiteView
from nasion_protos.study.schema import Study

_MOST_SITES = 6


def figures_on_signal(
    sites: Sequence[SiteView], study: Study, *, which_model: str = ""
) -> list[Figure]:
    """`which_model` is a sentence for the captions of the figures that depend on the model."""
    names = [site.name for site in sorted(sites, key=lambda site: not site.held_out)]
    shown = [site for site in sites if site.name in names[:_MOST_SITES]]
    powers: list[Panel] = []
    leanings: list[Panel] = []
    averages: list[Panel] = []
    for site in shown:
        if excerpts := read_excerpts(site, study):
            by_channel = relevance.channel_relevance(site.classifier, excerpts, study)
            powers += band_power.band_power_panels(site, excerpts, study)
            leanings += relevance.relevance_panels(site, excerpts, by_channel)
            if study.signal.cue_s is not None:
                averages += cued_panels(site, excerpts, by_channel, study)
    classes = list(colours_for(study.classes).items())
    some = f"{len(shown)} of the {len(sites)} sites are shown." if len(shown) < len(sites) else ""

    def adding(figure: Figure, *sentences: str) -> Figure:
        return replace(figure, caption=" ".join(filter(None, [figure.caption, *sentences])))

    return [
        adding(traces_figure(shown, study), which_model, some),
        adding(Figure("band-power", "Band power", band_power.CAPTION, powers), some),
        adding(
            Figure("relevance", "What the model leans on", relevance.CAPTION, leanings),
            which_model,
            some,
        ),
        adding(
            Figure("averages", "Event-related averages", cued_caption(study), averages, classes),
            some,
        ),
    ]
