"""Which protections a study can have."""

import math

from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Privacy, Study

FEWEST_SITES, MOST_SITES = 3, 256  # in one secure sum
FEWEST_CHANGED = 3
"""Two sets of a site's figures differ by this many subjects or more, or not at all."""


def obstacle_to_secure_sums(study: Study) -> str | None:
    federation = study.federation
    if study.splits:
        return "the coordinator must see each site's activations"
    if federation.strategy in ("median", "trimmed-mean"):
        return f'the strategy "{federation.strategy}" must see each site\'s update'
    if federation.is_buffered:
        return 'under "fedbuff" the sites are not online together'
    if federation.bits == 8:
        return "a masked update cannot be sent in 8 bits"
    if federation.clip_norm:
        return "federation.clip_norm must see each site's update"
    return None


def secured(study: Study, sites: int) -> Study:
    """With secure aggregation, if the study leaves that open and this many sites allow it."""
    sites = max(sites, study.federation.min_sites)
    drawn = math.ceil(study.federation.fraction * (sites - len(study.adaptation.targets)) - 1e-9)
    possible = drawn >= FEWEST_SITES and sites <= MOST_SITES and not obstacle_to_secure_sums(study)
    if study.privacy.secure_aggregation is not None or not possible:
        return study
    privacy = study.privacy.model_copy(update={"secure_aggregation": True})
    return study.model_copy(update={"privacy": privacy})


def may_add_zeros(study: Study) -> bool:
    """Whether it takes sites without labels, which have nothing to add to a round of training."""
    return bool(study.pretraining.rounds or study.adaptation.targets)


def fewest_in_sum(study: Study) -> int:
    """A round that draws its sites, or has some that cannot train, may close below min_sites."""
    everyone_trains = study.federation.fraction == 1 and not may_add_zeros(study)
    return max(FEWEST_SITES, study.federation.min_sites * everyone_trains)


def windows_per_update(study: Study) -> int:
    """The fewest real ones that a round draws, in either phase."""
    training, pretraining = study.training, study.pretraining
    counts = [training.steps * max(1, math.floor(training.batch_size * (1 - training.synthetic)))]
    return min(counts + [pretraining.steps * pretraining.batch_size] * bool(pretraining.rounds))


def check_privacy(study: Study, *, remembers: bool) -> None:
    """`remembers` is whether the network learns from windows in a row."""
    privacy, federation = study.privacy, study.federation
    if privacy.secure_aggregation and (obstacle := obstacle_to_secure_sums(study)):
        raise InputError(f"privacy.secure_aggregation cannot be on: {obstacle}. Leave one out.")
    if privacy.secure_aggregation and federation.min_sites > MOST_SITES:
        raise InputError(f"A secure sum takes {MOST_SITES} sites at most. Lower min_sites.")
    if privacy.epsilon is None:
        if privacy != Privacy(secure_aggregation=privacy.secure_aggregation):
            raise InputError(
                "[privacy] has settings for differential privacy, which stays off without "
                "privacy.epsilon. Set that, or leave them out."
            )
        return
    for is_set, reason, advice in [
        (study.sandwich, "a Sandwich's batch norm ties people together", "Use another method"),
        (
            study.pretraining.rounds,
            "a pretraining loss may tie a batch's samples together",
            "Set pretraining.rounds = 0",
        ),
        (study.adaptation.targets, "averages leave without noise", "Name no adaptation.targets"),
        (
            study.training.mixup != "none",
            "mixup ties a batch's samples together",
            'Set training.mixup = "none"',
        ),
        (
            federation.weighting == "size",
            "weighting by size gives each site's size away",
            'Set federation.weighting = "equal"',
        ),
        (federation.holdout, "held-out scores leave without noise", "Set federation.holdout = 0"),
        (
            remembers and privacy.unit == "window",
            "each sample of this network is many windows",
            'Set privacy.unit = "subject"',
        ),
    ]:
        if is_set:
            raise InputError(f"privacy.epsilon would not hold: {reason}. {advice}.")
