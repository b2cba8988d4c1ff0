"""Aligning the sites' features, class by class, by their maximum mean discrepancy."""

from collections.abc import Mapping
from itertools import combinations

import torch
from torch import Tensor


def squared_mmd(first: Tensor, second: Tensor) -> Tensor:
    """Of two (samples, width) sets, with the kernel exp(−d² / the mean d² of all their pairs)."""
    both = torch.cat([first, second])
    squared = (both[:, None] - both).square().sum(dim=2)
    # Not detached: were the width a constant, shrinking all features to a point would pay.
    mean = squared.sum() / (len(both) * (len(both) - 1))
    kernel, split = torch.exp(-squared / mean.clamp(min=1e-12)), len(first)
    across = kernel[:split, split:].mean()
    return kernel[:split, :split].mean() + kernel[split:, split:].mean() - 2 * across


def misalignment(
    features: Mapping[str, Tensor], labels: Mapping[str, Tensor], target: str | None
) -> list[Tensor]:
    """A term for each class that a source shares with the target; without one, for every pair."""
    terms = []
    for one, other in combinations(features, 2):
        if target is None or target.casefold() in (one.casefold(), other.casefold()):
            for label in sorted({*labels[one].tolist()} & {*labels[other].tolist()}):
                sets = (features[site][labels[site] == label] for site in (one, other))
                terms.append(squared_mmd(*sets))
    return terms
