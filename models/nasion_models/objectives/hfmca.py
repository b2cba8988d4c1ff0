"""HFMCA (Wang et al.): make each view of a window depend on all its views, in many directions."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from nasion_models.augmentations.subsets import keep_channels
from nasion_models.augmentations.waveforms import distort
from nasion_models.classifier import Classifier, as_torch
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan

VIEWS = 4
_WIDTH = 64
_EPSILON = 1e-3
_TEMPERATURE = 0.07


class Objective(nn.Module):
    def __init__(self, plan: Plan, width: int) -> None:
        super().__init__()
        self.settings = plan.study.pretraining
        self.most_channels = plan.study.training.most_channels
        self.projector = nn.Sequential(
            nn.Linear(width, _WIDTH), nn.LayerNorm(_WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH)
        )
        self.fusion = nn.Sequential(
            nn.Linear(VIEWS * _WIDTH, _WIDTH),
            nn.LayerNorm(_WIDTH),
            nn.ReLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.Sigmoid(),
        )

    def loss(self, classifier: Classifier, inputs: Tensors, rng: np.random.Generator) -> Tensor:
        views = self.project(classifier, inputs, rng)
        fused = self.fusion(views.flatten(1))
        loss = log_determinant_loss(fused, views)
        if self.settings.contrast:
            loss = loss + self.settings.contrast * contrastive_term(fused, views)
        return loss

    def project(self, classifier: Classifier, inputs: Tensors, rng: np.random.Generator) -> Tensor:
        """(samples, views, width). Every view goes through all the augmentations.

        Each has its own subset of the channels, or their positions would give the sample away.
        """
        copies = {name: np.repeat(values, VIEWS, axis=0) for name, values in inputs.items()}
        copies = keep_channels(copies, self.most_channels, rng)
        views = as_torch(distort(copies, self.settings.augmentations, rng))
        encoded = classifier.encode({name: values.flatten(0, 1) for name, values in views.items()})
        return self.projector(encoded).unflatten(0, (-1, VIEWS))


def log_determinant_loss(fused: Tensor, views: Tensor) -> Tensor:
    """logdet(R + εI) − logdet(R_h + εI) − logdet(R_z + εI), of uncentred second moments.

    `fused` is h, (samples, width), and `views` is z, (samples, views, width). It equals
    Σ log(1 − s²) over their regularised canonical correlations s.
    """
    h, z = fused.double(), views.double()
    every = z.flatten(0, 1)
    of_fused, of_views = h.T @ h / len(h), every.T @ every / len(every)
    cross = h.T @ z.mean(dim=1) / len(h)
    joint = torch.cat([torch.cat([of_fused, cross], 1), torch.cat([cross.T, of_views], 1)])
    return _log_determinant(joint) - _log_determinant(of_fused) - _log_determinant(of_views)


def contrastive_term(fused: Tensor, views: Tensor) -> Tensor:
    """HFMCA++: the mean over i of logsumexp over j ≠ i of cos(hᵢ, z̄ⱼ) / 0.07."""
    cosines = normalize(fused, dim=1) @ normalize(views.mean(dim=1), dim=1).T
    own = torch.eye(len(fused), dtype=torch.bool)
    return (cosines / _TEMPERATURE).masked_fill(own, -torch.inf).logsumexp(dim=1).mean()


def _log_determinant(matrix: Tensor) -> Tensor:
    return torch.logdet(matrix + _EPSILON * torch.eye(len(matrix), dtype=matrix.dtype))
