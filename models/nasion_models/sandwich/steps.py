"""The two sides of a split step. They exchange named arrays, and know nothing of transport.

    site                                  middle
    batch()      features, groups  →      forward()
    gradient()   ←  outputs
                 their gradient    →      backward()
    learn()      ←  the features' gradient

With MMD a batch also has labels. Each side seeds its own dropout for each step, so that one
process gives the same weights as several.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from nasion_models.augmentations import augment
from nasion_models.classifier import as_torch, build_classifier, weights_of
from nasion_models.examples import Examples
from nasion_models.sandwich import private_part, shared_part
from nasion_models.sandwich.mmd import misalignment
from nasion_models.training import learning_rate_in, optimiser_for, soft_cross_entropy
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan
from nasion_protos.wire.updates import seeded

_GROUP = 5


class _Side:
    def __init__(self, plan: Plan, weights: Tensors, round: int, site: str | None) -> None:
        study = plan.study
        assert study.sandwich is not None
        self._plan, self._settings = plan, study.sandwich
        self._classifier = build_classifier(plan, weights).train()
        self._rng = seeded(study.seed, "steps", site, round)
        self._part = shared_part if site is None else private_part
        own = self._part(study, weights)
        self._optimiser = optimiser_for(
            study,
            [value for name, value in self._classifier.named_parameters() if name in own],
            learning_rate_in(study, round),
            study.training.weight_decay,
        )

    def weights(self) -> Tensors:
        """This side's own."""
        return self._part(self._plan.study, weights_of(self._classifier))

    def _begin_step(self) -> None:
        torch.default_generator.manual_seed(int(self._rng.integers(2**62)))
        self._optimiser.zero_grad()


class SiteSteps(_Side):
    """A site's side of one round. `site` seeds its batches and dropout, so a secret serves best."""

    def __init__(
        self, plan: Plan, weights: Tensors, examples: Examples, site: str, round: int
    ) -> None:
        super().__init__(plan, weights, round, site)
        study = plan.study
        allowed = self._settings.most_repeats * np.count_nonzero(examples.labels >= 0)
        per_round = math.ceil(allowed / (study.training.batch_size * study.rounds))
        self.quota = min(study.training.steps, per_round)
        """How many steps it takes part in: repeating a small site's trials overfits it."""
        self.losses: list[float] = []
        self._examples = examples

    def batch(self) -> Tensors:
        self._begin_step()
        study, rng = self._plan.study, self._rng
        count = study.training.batch_size
        together = _GROUP if self._settings.alignment == "deep-set" else 1
        drawn = self._examples.draw(count, rng, classes=len(study.classes), together=together)
        batch = augment(drawn, self._plan, {}, {}, rng)
        self._targets = torch.from_numpy(batch.targets[:, 0])
        inputs = as_torch({name: values[:, 0] for name, values in batch.inputs.items()})
        self._features = self._classifier.encode(inputs)
        sent = {"features": self._features.detach().numpy(), "groups": np.arange(count) // together}
        if self._settings.alignment == "mmd":
            sent["labels"] = batch.targets[:, 0].argmax(axis=1)
        return sent

    def gradient(self, reply: Tensors) -> Tensors:
        outputs = as_torch(reply)["outputs"].requires_grad_()
        private = self._settings.heads == "private"
        loss = soft_cross_entropy(
            self._classifier.head(outputs) if private else outputs, self._targets
        )
        loss.backward()
        self.losses.append(loss.item())
        assert outputs.grad is not None
        return {"gradient": outputs.grad.numpy()}

    def learn(self, reply: Tensors) -> None:
        self._features.backward(as_torch(reply)["gradient"])
        self._optimiser.step()


class MiddleSteps(_Side):
    """The middle's side of one round. Sites are taken in order of name."""

    def __init__(self, plan: Plan, weights: Tensors, round: int) -> None:
        super().__init__(plan, weights, round, None)
        self.feature_shape: tuple[int, int] = self._classifier.memory.features

    def forward(self, batches: Mapping[str, Tensors]) -> dict[str, Tensors]:
        self._begin_step()
        sites, settings = sorted(batches), self._settings
        self._features = {
            s: torch.tensor(batches[s]["features"], requires_grad=True) for s in sites
        }
        # Two sites' group numbers never mean the same subject.
        groups = [batches[site]["groups"] * len(sites) + n for n, site in enumerate(sites)]
        joined = self._classifier.memory.grouped(
            torch.cat(list(self._features.values())), torch.from_numpy(np.concatenate(groups))
        )
        self._outputs = dict(zip(sites, joined.split([len(g) for g in groups]), strict=True))
        self._penalties: list[Tensor] = []
        if settings.alignment == "mmd":
            labels = {site: torch.tensor(batches[site]["labels"]) for site in sites}
            self._penalties = misalignment(self._outputs, labels, settings.target)
        if settings.heads == "unified":
            self._outputs = {s: self._classifier.head(each) for s, each in self._outputs.items()}
        return {site: {"outputs": each.detach().numpy()} for site, each in self._outputs.items()}

    def backward(self, gradients: Mapping[str, Tensors]) -> dict[str, Tensors]:
        """From the sites that have answered. The loss is the sum of theirs."""
        if not gradients:
            return {}
        sites = sorted(gradients)
        terms = [(self._outputs[s] * torch.tensor(gradients[s]["gradient"])).sum() for s in sites]
        terms += [self._settings.mmd_weight * penalty for penalty in self._penalties]
        torch.stack(terms).sum().backward()
        self._optimiser.step()
        found = {site: self._features[site].grad for site in sites}
        return {
            site: {"gradient": each.numpy()} for site, each in found.items() if each is not None
        }

    def hold_still(self) -> None:
        """From now on it only passes gradients back, for a site that fits its own layers."""
        self._classifier.eval()
        for group in self._optimiser.param_groups:
            group["lr"] = 0.0


def step_together(middle: MiddleSteps, sites: Mapping[str, SiteSteps]) -> None:
    """A whole round, in one process."""
    for step in range(max(site.quota for site in sites.values())):
        taking_part = {name: site for name, site in sites.items() if step < site.quota}
        outputs = middle.forward({name: site.batch() for name, site in taking_part.items()})
        gradients = {name: site.gradient(outputs[name]) for name, site in taking_part.items()}
        for name, gradient in middle.backward(gradients).items():
            sites[name].learn(gradient)
