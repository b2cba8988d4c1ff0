"""Changes to a batch that teach a network what to ignore. All are numpy, and need no torch."""

import numpy as np

from nasion_models.augmentations.levels import shift_levels
from nasion_models.augmentations.mirror import mirror
from nasion_models.augmentations.mixup import mix
from nasion_models.augmentations.subsets import drop_channels, keep_channels
from nasion_models.augmentations.waveforms import distort
from nasion_models.examples import Batch
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan


def augment(
    batch: Batch, plan: Plan, sds: Tensors, averages: Tensors, rng: np.random.Generator
) -> Batch:
    """All that the study's [training] asks for. `batch` may be changed.

    `sds` are each input's agreed SDs, and `averages` those that target sites have shared.
    """
    training = plan.study.training
    if training.mirror:
        batch = mirror(batch, plan, rng)
    if training.level_shift:
        shift_levels(batch.inputs, plan.columns, sds, training.level_shift, rng)
    if training.mixup != "none":
        batch = mix(batch, plan, averages, rng)
    inputs = keep_channels(batch.inputs, training.most_channels, rng)
    if training.channel_dropout:
        drop_channels(inputs, training.channel_dropout, rng)
    return Batch(distort(inputs, training.augmentations, rng), batch.targets)
