"""A sandwich's features as they enter the shared middle, and as they leave it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from sklearn.decomposition import PCA

from nasion.report.canvas import colours_for, panel
from nasion.report.figures.embedding import draw_points, whose_windows
from nasion.report.page import Figure
from nasion.report.sample import SiteView, balanced_rows
from nasion.report.wording import counted
from nasion_models.classifier import as_torch
from nasion_protos.study.schema import Study

_MOST_WINDOWS = 900


@torch.no_grad()
def middle_figure(sites: Sequence[SiteView], study: Study, *, which_model: str = "") -> Figure:
    """Each site's classifier has its own layers around the same middle."""
    per_class = max(1, _MOST_WINDOWS // (len(sites) * len(study.classes)))
    before, after = [], []
    names: dict[str, list[str]] = {"site": [], "class": [], "subject": []}
    for site in sites:
        chosen = balanced_rows(site.recordings, study, per_class=per_class)
        parts = (part for recording, rows in chosen for part in recording.features.inputs(rows))
        maps = torch.cat([site.classifier.encode(as_torch(part)) for part in parts])
        subjects = [f"{site.name}/{each.subject}" for each, rows in chosen for _ in rows]
        groups = torch.from_numpy(np.unique(subjects, return_inverse=True)[1])
        before.append(maps.flatten(1).numpy())
        after.append(site.classifier.memory.grouped(maps, groups).numpy())
        names["site"] += [site.name] * len(maps)
        names["class"] += [study.classes[n] for each, rows in chosen for n in each.labels[rows]]
        names["subject"] += subjects
    colours = {
        "site": colours_for((site.name for site in sites), from_end=True),
        "class": colours_for(study.classes),
        "subject": colours_for(dict.fromkeys(names["subject"])),
    }
    panels = []
    for stage, parts_of_stage in [("Before", before), ("After", after)]:
        features = np.concatenate(parts_of_stage)
        if len(features) < 2 or not np.ptp(features, axis=0).any():
            continue
        points = PCA(2, random_state=study.seed).fit_transform(features)
        for kind, own in colours.items():
            draw = partial(draw_points, points, names[kind], own)
            drawn = panel(f"{stage} the middle, by {kind}", "", draw, sharpness=2)
            # A report may be passed on, so it names no subject.
            panels.append(drawn if kind == "subject" else replace(drawn, key=list(own.items())))
    caption = (
        f"Each dot is one of {counted(len(names['site']), 'window')} {whose_windows(sites)}, in "
        "the first two principal components of its features. The top row is what each site's own "
        "layers give, and the bottom row what the shared middle makes of that. Where the middle "
        f"works, sites and subjects mingle and classes part. {which_model}"
    )
    return Figure("middle", "Features before and after the middle", caption, panels)
