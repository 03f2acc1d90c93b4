"""Say on standard error how long work is going."""

import logging
import sys
import time

from policyopt.wording import number

QUIET_SECONDS = 1.5  # work that ends sooner needs no commentary
LOG_SECONDS = 10  # between repeats of one stage, where lines cannot be rewritten
log = logging.getLogger(__name__)


class Progress:
    """A progress line, which a terminal rewrites in place and a log repeats now and then."""

    def __init__(self, show: bool, currency: str = "", sign: float = 1.0) -> None:
        self._show = show
        self._currency = currency
        self._sign = sign  # with which an objective is shown

        self._began = time.monotonic()
        self._logged_stage = self._traced_stage = ""
        self._logged_at = 0.0
        self._width = 0  # of the line that a terminal is showing

    def __call__(self, stage: str, best: float | None = None, count: str = "") -> None:
        """Report the stage of the work, the best objective so far if there is one, and how far it has got."""
        seconds = time.monotonic() - self._began
        if stage != self._traced_stage:
            log.info("%.1f s: %s", seconds, stage)
            self._traced_stage = stage
        if not self._show or seconds < QUIET_SECONDS:
            return
        line = f"{seconds:4.0f} s  {stage}"
        if count:
            line += f": {count}"
        if best is not None:
            line += f"; best so far {number(self._sign * best, self._currency)}"
        if sys.stderr.isatty() and not log.isEnabledFor(logging.INFO):
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)
        elif stage != self._logged_stage or seconds - self._logged_at > LOG_SECONDS:
            print(line, file=sys.stderr, flush=True)
            self._logged_stage = stage
            self._logged_at = seconds

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print(f"\r{'':{self._width + 2}}\r", end="", file=sys.stderr, flush=True)


class Staged(Progress):
    """Progress that names one stage and quotes no objective, whatever goes on within it."""

    def __init__(self, progress: Progress, stage: str) -> None:
        self._progress = progress
        self._stage = stage

    def __call__(self, stage: str, best: float | None = None, count: str = "") -> None:
        self._progress(self._stage)
