"""Paying for a round under differential privacy, and stopping at the budget."""

import hashlib
from collections.abc import Callable

from nasion_edge.site.state.folder import Site
from nasion_edge.site.state.ledger import Ledger
from nasion_edge.site.state.offers import Offered
from nasion_edge.site.state.policy import Declined
from nasion_models.privacy.accounting import epsilon_of, round_charge
from nasion_protos.base.arrays import Tensors
from nasion_protos.wire.tensors import decode_tensors, encode_tensors
from nasion_protos.wire.updates import Report, Update

_ROUNDING = 1e-9


def paid_update(
    offered: Offered, round: int, broadcast: Tensors, train: Callable[[], Tensors]
) -> Update:
    """The same request gets the same bytes again, also after a crash. Any other is paid anew."""
    study, key, ledger = offered.plan.study, offered.folder.name, Ledger(offered.site.ledger_path)
    privacy, policy = study.privacy, offered.site.policy
    assert privacy.epsilon is not None
    request = f"{round} {hashlib.sha256(encode_tensors(broadcast)).hexdigest()}"
    if (content := ledger.paid_for(key, request)) is None:
        charge = round_charge(study)
        for charges, delta, limit, what in [
            (ledger.charges(study=key), privacy.delta, privacy.epsilon, "the study's own ε"),
            (ledger.charges(unit=privacy.unit), policy.delta, policy.max_epsilon, "max_epsilon"),
        ]:
            if limit and (total := epsilon_of([*charges, charge], delta)) > limit + _ROUNDING:
                raise Declined(
                    f"This site's privacy budget is spent: round {round} of study {offered.id} "
                    f"would take ε to {total:.2f}, which is over {what} of {limit:g}."
                )
        content = encode_tensors(train())
        ledger.charge(key, round, privacy.unit, charge, request, content)
    spent = epsilon_of(ledger.charges(study=key), privacy.delta)
    return Update(decode_tensors(content), Report(windows=(), subjects=0, epsilon=spent))


def spent_so_far(site: Site) -> dict[str, float]:
    """ε over all studies at the policy's δ, for each unit that has been charged."""
    if not site.ledger_path.exists():
        return {}
    charged = {unit: Ledger(site.ledger_path).charges(unit=unit) for unit in ("subject", "window")}
    return {unit: epsilon_of(each, site.policy.delta) for unit, each in charged.items() if each}
