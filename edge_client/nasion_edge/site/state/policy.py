"""The rules under [policy] in site.toml. No study and no approval overrides them."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from nasion_models.networks import windows_in_sequence
from nasion_protos.base.errors import InputError
from nasion_protos.study.plan import Plan
from nasion_protos.study.plugins import lacking, package_key
from nasion_protos.study.protections import FEWEST_SITES, MOST_SITES, windows_per_update
from nasion_protos.study.schema import Section

_TYPICAL_CHANNELS = 32
_LARGEST_BATCH_VALUES = 2**27
_MOST_VALUES_PER_SECOND = 2**20


class Declined(InputError):
    """The site's policy forbids what is asked."""


def _fingerprint(text: str) -> str:
    digits = "".join(text.split()).replace(":", "").casefold()
    if len(digits) != 64 or digits.strip("0123456789abcdef"):
        raise ValueError("give the 64 characters that `nasion site status` prints at that site")
    return digits


def _quoted(name: object) -> object:
    if not isinstance(name, str):
        raise ValueError('put each subject in quotes, as in "007"')
    return name


class Policy(Section):
    require_secure_aggregation: bool = False
    peers: dict[str, Annotated[str, AfterValidator(_fingerprint)]] = Field(default_factory=dict)
    """If any are given, the only sites with which this one sums, and their keys."""
    min_sites_in_sum: int | None = Field(None, ge=FEWEST_SITES, le=MOST_SITES)
    """That add something, and that show that they were given the same weights."""
    max_epsilon: float | None = Field(None, gt=0)
    """Over all studies, for `privacy_unit` and at `delta`."""
    delta: float = Field(1e-5, ge=1e-12, le=1e-3)
    privacy_unit: Literal["subject", "window"] = "subject"
    min_subjects: int = Field(0, ge=0)
    min_windows_per_update: int = Field(0, ge=0)
    allow_activations: bool = True
    allow_labels: bool = True
    allow_averages: bool = True
    share_montage: bool = False
    require_no_worse: bool = False
    plugins: tuple[str, ...] | None = None
    """The only packages whose networks and features a study may use. By default, all installed."""
    withdrawn: tuple[Annotated[str, BeforeValidator(_quoted)], ...] = ()
    max_model_mb: float = Field(256, gt=0, le=1024)
    max_windows_per_round: int = Field(2_000_000, ge=1)

    @property
    def masks_required_by(self) -> str | None:
        keys = "min_sites_in_sum", "peers", "require_secure_aggregation"
        return next((key for key in keys if getattr(self, key)), None)

    @property
    def floor_of_sums(self) -> int:
        """How many sites must add something to a sum that holds this site's update."""
        return self.min_sites_in_sum or FEWEST_SITES * bool(self.masks_required_by)


def objections(policy: Policy, plan: Plan, site: str) -> list[str]:
    """Why this site will not take part; empty if it may."""
    study, sandwich = plan.study, plan.study.sandwich
    privacy = study.privacy
    shows_labels = sandwich and (sandwich.alignment == "mmd" or sandwich.heads == "unified")
    drawn = 1 if study.splits else windows_per_update(study)
    found = [
        (
            policy.masks_required_by and not privacy.secure_aggregation,
            f"it has no secure aggregation ({policy.masks_required_by})",
        ),
        (
            drawn < policy.min_windows_per_update and not privacy.epsilon,
            f"what it sends may come from only {drawn:,} window{'s' * (drawn > 1)} "
            "(min_windows_per_update)",
        ),
        (study.splits and not policy.allow_activations, "it takes activations (allow_activations)"),
        (
            study.splits and shows_labels and not policy.allow_labels,
            "it shows labels to the coordinator (allow_labels)",
        ),
        (
            study.adaptation.is_target(site) and not policy.allow_averages,
            "it takes averages of windows (allow_averages)",
        ),
    ]
    if policy.max_epsilon and privacy.epsilon is None:
        found.append((True, "it has no differential privacy (max_epsilon)"))
    elif policy.max_epsilon and privacy.epsilon:
        found += [
            (
                privacy.unit != policy.privacy_unit,
                f"it protects each {privacy.unit}, not each {policy.privacy_unit} (privacy_unit)",
            ),
            (
                privacy.epsilon > policy.max_epsilon,
                f"its ε of {privacy.epsilon:g} is over {policy.max_epsilon:g} (max_epsilon)",
            ),
        ]
    found += [(True, reason) for reason in plugin_objections(policy, plan)]
    return [reason for applies, reason in found if applies] + _excessive_costs(policy, plan)


def plugin_objections(policy: Policy, plan: Plan) -> list[str]:
    """Known without importing any of them."""
    allowed = None if policy.plugins is None else {*map(package_key, policy.plugins)}
    reasons = (
        lacking(package, wanted)
        if allowed is None or package in allowed
        else f"it uses the package {package} (plugins)"
        for package, wanted in plan.study.plugins.items()
    )
    return [*filter(None, reasons)]


def _excessive_costs(policy: Policy, plan: Plan) -> list[str]:
    study = plan.study
    training, time = study.training, windows_in_sequence(study)
    batches = [(max(training.most_steps, training.personalise_steps), training.batch_size * time)]
    if study.pretraining.rounds:
        batches.append((study.pretraining.steps, study.pretraining.batch_size))
    channels = len(study.signal.channels) or _TYPICAL_CHANNELS
    values = sum(map(math.prod, plan.shapes(channels).values()))
    found = too_many_windows(policy, max(steps * size for steps, size in batches))
    if values * max(size for _, size in batches) > _LARGEST_BATCH_VALUES:
        found.append("one batch would take over 512 MB")
    if values / study.signal.step_s > _MOST_VALUES_PER_SECOND:
        found.append("its features would take over 4 MB for each second of EEG")
    return found


def too_many_windows(policy: Policy, count: int) -> list[str]:
    reason = f"a round would train on {count:,} windows (max_windows_per_round)"
    return [reason] if count > policy.max_windows_per_round else []


def decline_if(reasons: Sequence[str], study: int) -> None:
    if reasons:
        raise Declined(f"This site's policy forbids study {study}: {'; '.join(reasons)}.")
