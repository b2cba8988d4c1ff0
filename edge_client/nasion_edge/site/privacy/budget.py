"""Paying for a round under differential privacy, and stopping at the budget.

Each charge is in the ledger and in the audit log, so that either makes up for the other's loss.
"""

import hashlib
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from nasion_edge.site.state.folder import Site
from nasion_edge.site.state.ledger import Account, Ledger
from nasion_edge.site.state.offers import OfferedStudy
from nasion_edge.site.state.policy import Declined
from nasion_models.privacy.accounting import Charge, epsilon_of, round_charge
from nasion_protos.base.arrays import Tensors
from nasion_protos.trust.audit_log import AuditLog, entries_with
from nasion_protos.wire.tensors import decode_tensors, encode_tensors
from nasion_protos.wire.updates import Report, Update

log = logging.getLogger(__name__)

CHARGE = "privacy charge"
_ROUNDING = 1e-9


@dataclass(frozen=True)
class PrivacySpending:
    ledger: Counter[Account]
    logged: Counter[Account]
    unaccounted: list[int]
    """The studies whose noised updates are in the log, and their cost in neither place."""

    def epsilon(self, delta: float) -> dict[str, float]:
        """Over all studies, for each unit that has been charged."""
        charges: dict[str, list[Charge]] = {}
        for each, steps in (self.ledger | self.logged).items():
            charge = Charge(each.noise_multiplier, each.sample_rate, steps)
            charges.setdefault(each.unit, []).append(charge)
        return {unit: epsilon_of(charges[unit], delta) for unit in sorted(charges)}


def read_books(site: Site) -> PrivacySpending:
    ledger = Ledger(site.ledger_path).steps() if site.ledger_path.exists() else Counter()
    logged, noised = Counter[Account](), set[int]()
    for entry in entries_with(site.audit_path, CHARGE, '"epsilon"'):
        if entry["kind"] == CHARGE and entry.keys() >= {*Account._fields, "steps"}:
            logged[Account(*(entry[key] for key in Account._fields))] += entry["steps"]
        elif entry["kind"] == "report" and "study" in entry:
            noised.add(entry["study"])
    charged = {account.folder.partition("-")[0] for account in ledger | logged}
    return PrivacySpending(
        ledger, logged, sorted(study for study in noised if str(study) not in charged)
    )


def reconcile(site: Site) -> PrivacySpending:
    """Give each of the two what only the other holds. Version 0.1.0 logged no charges."""
    books = read_books(site)
    if lost := books.logged - books.ledger:
        log.warning(
            "%s has lost %d noised steps. They are restored from the audit log.",
            *(site.ledger_path, lost.total()),
        )
        Ledger(site.ledger_path).restore(lost)
    _log_charges(site, books.ledger - books.logged)
    return books


def _log_charges(site: Site, steps: Counter[Account]) -> None:
    if entries := [{"kind": CHARGE, **a._asdict(), "steps": n} for a, n in steps.items()]:
        AuditLog(site.audit_path).add(*entries, durable=True)


class Budget:
    def __init__(self, offered: OfferedStudy) -> None:
        self._offered, self._ledger = offered, Ledger(offered.site.ledger_path)
        self._known: Counter[Account] | None = None

    def paid_update(self, round: int, broadcast: Tensors, train: Callable[[], Tensors]) -> Update:
        """The same request gets the same bytes, also after a crash. Any other is paid anew."""
        offered, ledger = self._offered, self._ledger
        study, key = offered.plan.study, offered.folder.name
        self._check_books()
        request = f"{round} {hashlib.sha256(encode_tensors(broadcast)).hexdigest()}"
        if (content := ledger.paid_for(key, request)) is None:
            charge, unit = round_charge(study), study.privacy.unit
            self._require_room(round, charge)
            content = encode_tensors(train())
            ledger.charge(key, round, unit, charge, request, content)
            account = Account(key, unit, charge.noise_multiplier, charge.sample_rate)
            _log_charges(offered.site, paid := Counter({account: charge.steps}))
            self._known = (self._known or Counter()) + paid
        spent = epsilon_of(ledger.charges(study=key), study.privacy.delta)
        return Update(decode_tensors(content), Report(windows=(), subjects=0, epsilon=spent))

    def _check_books(self) -> None:
        """The log is long, so it is read again only if the ledger has changed by itself."""
        site = self._offered.site
        if self._known == self._ledger.steps():
            return
        if (unaccounted := reconcile(site).unaccounted) and site.policy.max_epsilon:
            raise Declined(
                f"{site.ledger_path} lacks what study {unaccounted[0]} cost, so max_epsilon cannot "
                "be kept. Restore that file from a backup, or take max_epsilon out of the policy."
            )
        self._known = self._ledger.steps()

    def _require_room(self, round: int, charge: Charge) -> None:
        offered, ledger = self._offered, self._ledger
        privacy, policy = offered.plan.study.privacy, offered.site.policy
        own = ledger.charges(study=offered.folder.name)
        for charges, delta, limit, what in [
            (own, privacy.delta, privacy.epsilon, "the study's own ε"),
            (ledger.charges(unit=privacy.unit), policy.delta, policy.max_epsilon, "max_epsilon"),
        ]:
            if limit and (total := epsilon_of([*charges, charge], delta)) > limit + _ROUNDING:
                raise Declined(
                    f"This site's privacy budget is spent: round {round} of study {offered.id} "
                    f"would take ε to {total:.2f}, which is over {what} of {limit:g}."
                )
