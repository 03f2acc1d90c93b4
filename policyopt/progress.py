"""Say on standard error how long work is going."""

import logging
import re
import shutil
import sys
import time

from policyopt.wording import number

QUIET_SECONDS = 1.5  # work that ends sooner needs no commentary
LOG_SECONDS = 10  # the least time between lines of a log, but for the first of each stage
LOG_SHARE = 0.2  # of the time so far, between those lines, so that a long run writes few
BAR_WIDTH = 20
log = logging.getLogger(__name__)


def _can_rewrite() -> bool:
    """Whether standard error is a terminal or a notebook, where a carriage return starts the line again."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def _bar(count: str) -> str:
    """A bar for a count such as "3 of 12", and nothing for any other."""
    found = re.fullmatch(r"(\d+) of ([1-9]\d*)", count.replace(",", ""))
    if not found:
        return ""
    filled = BAR_WIDTH * int(found[1]) // int(found[2])
    return f"  [{'#' * filled:{BAR_WIDTH}}]"


class Progress:
    """A progress line, which a terminal or a notebook rewrites in place and a log repeats now and then."""

    def __init__(self, show: bool, currency: str = "", sign: float = 1.0) -> None:
        self._show = show
        self._currency = currency
        self._sign = sign  # with which an objective is shown

        self._began = time.monotonic()
        self._traced_stage = ""
        self._logged_stages: set[tuple[str, bool]] = set()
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
        if _can_rewrite() and not log.isEnabledFor(logging.INFO):
            self._rewrite(line + _bar(count))
        else:
            self._log(line, stage, seconds, has_best=best is not None)

    def _rewrite(self, line: str) -> None:
        room = shutil.get_terminal_size().columns - 1  # a line that wraps cannot be rewritten
        line = line[:room]
        print(f"\r{line:{min(self._width, room)}}", end="", file=sys.stderr, flush=True)
        self._width = len(line)

    def _log(self, line: str, stage: str, seconds: float, has_best: bool) -> None:
        kind = re.sub(r"[0-9,]+", "", stage), has_best  # numbered rounds are one stage, and a first policy is news
        is_due = seconds - self._logged_at > max(LOG_SECONDS, LOG_SHARE * seconds)
        if is_due or kind not in self._logged_stages:
            print(line, file=sys.stderr, flush=True)
            self._logged_stages.add(kind)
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
