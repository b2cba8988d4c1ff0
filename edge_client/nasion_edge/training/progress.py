"""The progress of long work, as lines in a log."""

import logging
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

_EVERY_S = 30.0


def logged_progress(
    what: str, clock: Callable[[], float] = time.monotonic
) -> Callable[[int, int], None]:
    """Takes how much is done, and of how much. Short work says nothing."""
    began = said = clock()
    done_at_first: int | None = None

    def report(done: int, total: int) -> None:
        nonlocal began, said, done_at_first
        now = clock()
        if done_at_first is None or done < done_at_first:
            began, said, done_at_first = now, now, done
        elif now - said >= _EVERY_S and done_at_first < done < total:
            said, left_s = now, (now - began) * (total - done) / (done - done_at_first)
            log.info("%s: %d%% done, about %s left.", what, 100 * done // total, _rounded(left_s))

    return report


def _rounded(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
