"""A benchmark's figures against their targets. It exits with 1 if it missed any."""

import sys
from typing import NoReturn

_missed: list[str] = []


def at_most(what: str, value: float, limit: float) -> None:
    _judge(what, value, f"at most {limit:g}", is_met=value <= limit)


def at_least(what: str, value: float, limit: float) -> None:
    _judge(what, value, f"at least {limit:g}", is_met=value >= limit)


def finish() -> NoReturn:
    sys.exit(f"missed: {'; '.join(_missed)}" if _missed else 0)


def _judge(what: str, value: float, target: str, *, is_met: bool) -> None:
    print(f"  {'met' if is_met else 'MISSED':6}  {what}: {value:.3g} (target {target})", flush=True)
    if not is_met:
        _missed.append(what)
