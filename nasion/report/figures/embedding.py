"""What the network makes of each window, flattened to two dimensions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure as Canvas
from sklearn.decomposition import PCA

from nasion.report.canvas import colours_for, panel
from nasion.report.page import Figure
from nasion.report.sample import SiteView, balanced_rows
from nasion.report.wording import counted
from nasion_models.classifier import as_torch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded

_MOST_WINDOWS = 1500


@torch.no_grad()
def embedding_figure(sites: Sequence[SiteView], study: Study, *, which_model: str = "") -> Figure:
    """The sites must share one classifier, or their features would not be comparable."""
    per_class = max(1, _MOST_WINDOWS // (len(sites) * len(study.classes)))
    parts, classes, homes = [], [], []
    for site in sites:
        for recording, rows in balanced_rows(site.recordings, study, per_class=per_class):
            for inputs in recording.features.inputs(rows):
                parts.append(site.classifier.embed(as_torch(inputs)).numpy())
            classes += [study.classes[label] for label in recording.labels[rows]]
            homes += [site.name] * len(rows)
    features = np.concatenate(parts) if parts else np.empty((0, 0))
    if min(features.shape) < 2 or not np.ptp(features, axis=0).any():
        return Figure("embedding", "Learned features", "", [])
    flattening = PCA(2, random_state=study.seed)
    points = flattening.fit_transform(features)
    site_colours = colours_for((site.name for site in sites), from_end=True)
    panels = []
    for title, names, colours in [
        ("By class", classes, colours_for(study.classes)),
        ("By site", homes, site_colours),
    ]:
        drawn = panel(
            title, "", partial(draw_points, points, names, colours), (500, 360), sharpness=2
        )
        panels.append(replace(drawn, key=list(colours.items())))
    caption = (
        f"Each dot is one of {counted(len(points), 'window')} {whose_windows(sites)}, placed by "
        "what the network has learned to see in it. Classes that lie apart are easy to tell apart, "
        "though ones that overlap may differ in a direction that is not shown. Sites "
        "that lie apart still look different to the model. The two directions are the principal "
        f"components, and hold {flattening.explained_variance_ratio_.sum():.0%} of the variation. "
        f"{which_model}"
    )
    return Figure("embedding", "Learned features", caption, panels)


def whose_windows(sites: Sequence[SiteView]) -> str:
    trained = [site.name for site in sites if not site.held_out]
    if not trained:
        return "from held-out subjects"
    if len(trained) == len(sites):
        return "from training subjects"
    return f"from held-out subjects (but from training subjects at {', '.join(trained)})"


def draw_points(
    points: Floats, names: Sequence[str], colours: Mapping[str, str], canvas: Canvas
) -> None:
    order = seeded("dots").permutation(len(points))  # so that no group is painted over the others
    ax = canvas.add_axes((0.05, 0.07, 0.94, 0.92))
    shades = [colours[names[index]] for index in order]
    ax.scatter(
        points[order, 0], points[order, 1], c=shades, s=9, alpha=0.65, linewidths=0, rasterized=True
    )
    ax.set(xticks=[], yticks=[], xlabel="first component", ylabel="second component")
