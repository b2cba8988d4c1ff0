"""What noised steps cost, by Opacus's Rényi accountant. Only a call loads it, and with it torch."""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

_HIGH_ORDERS = [96, 128, 192, 256, 384, 512]  # for a small ε, beyond Opacus's own


@dataclass(frozen=True)
class Charge:
    noise_multiplier: float
    sample_rate: float
    steps: int


def epsilon_of(charges: Iterable[Charge], delta: float) -> float:
    steps = Counter[tuple[float, float]]()
    for charge in charges:
        steps[charge.noise_multiplier, charge.sample_rate] += charge.steps
    if not steps.total():
        return 0.0
    from opacus.accountants.analysis.rdp import get_privacy_spent

    total = sum(count * _cost_of_a_step(*kind) for kind, count in steps.items())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Optimal order")  # the bound is then loose, but holds
        return float(get_privacy_spent(orders=_orders(), rdp=total, delta=delta)[0])


def round_charge(study: Study) -> Charge:
    """With the least noise that keeps all of the study's rounds within its ε."""
    privacy, steps = study.privacy, study.training.steps
    assert privacy.epsilon is not None
    noise = noise_for(privacy.epsilon, privacy.delta, privacy.chance, steps * study.rounds)
    return Charge(noise, privacy.chance, steps)


@lru_cache(maxsize=64)
def noise_for(epsilon: float, delta: float, sample_rate: float, steps: int) -> float:
    from opacus.accountants.utils import get_noise_multiplier

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Optimal order")
            return get_noise_multiplier(
                target_epsilon=epsilon,
                target_delta=delta,
                sample_rate=sample_rate,
                steps=steps,
                accountant="rdp",
                epsilon_tolerance=epsilon / 200,
                alphas=_orders(),
            )
    except ValueError:
        raise InputError(
            f"No noise keeps {steps} steps within ε = {epsilon:g}. Raise privacy.epsilon."
        ) from None


def _orders() -> list[float]:
    from opacus.accountants import RDPAccountant

    return [*RDPAccountant.DEFAULT_ALPHAS, *_HIGH_ORDERS]


@lru_cache(maxsize=256)
def _cost_of_a_step(noise_multiplier: float, sample_rate: float) -> Any:
    from opacus.accountants.analysis.rdp import compute_rdp

    return compute_rdp(
        q=sample_rate,
        noise_multiplier=noise_multiplier,
        steps=1,
        orders=_orders(),
    )
