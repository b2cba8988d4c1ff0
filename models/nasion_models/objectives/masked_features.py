"""Hide some of each channel's features, and restore them from the rest."""

import numpy as np
import torch
from torch import Tensor, nn

from nasion_models.augmentations.subsets import keep_channels
from nasion_models.classifier import Classifier, as_torch
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan


class Objective(nn.Module):
    def __init__(self, plan: Plan, width: int) -> None:
        super().__init__()
        self.share = plan.study.pretraining.mask_share
        self.most_channels = plan.study.training.most_channels
        self.decoder = nn.Sequential(
            nn.Linear(width, width), nn.ReLU(), nn.Linear(width, len(plan.columns["channels"]))
        )

    def loss(self, classifier: Classifier, inputs: Tensors, rng: np.random.Generator) -> Tensor:
        """The mean squared error over the hidden values, in SDs."""
        inputs = keep_channels(inputs, self.most_channels, rng)
        values, known = classifier.scaled(as_torch({n: each[:, 0] for n, each in inputs.items()}))
        true = values["channels"]
        hidden = torch.from_numpy(rng.random(true.shape, np.float32) < self.share)
        shown = values | {"channels": true * ~hidden}
        restored = self.decoder(classifier.encoder.channels(shown, known))
        counted = hidden * known["channels"]
        return (counted * (restored - true) ** 2).sum() / counted.sum().clamp(min=1)
