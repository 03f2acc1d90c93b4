"""Why a point of a study cannot be taken at face value: a broken constraint, a postponed wave, or no answer."""

from collections.abc import Iterable
from dataclasses import dataclass

from policyopt.files.results import Summary
from policyopt.notices import Notice
from policyopt.simulation.run import Run
from policyopt.wording import listed

UNFINISHED_CODE = "unfinished-epidemic"
ANSWERED = ("optimal", "feasible", "simulated")


@dataclass(frozen=True)
class Caveats:
    """What is wrong with one point of a study. The record is false if nothing is wrong."""

    broken: tuple[str, ...] = ()  # the constraints, by name
    postponed: bool = False  # a wave is left for after the horizon, where it is not counted
    failed: bool = False  # there is no verified answer

    @classmethod
    def of_run(cls, run: Run, warnings: Iterable[Notice]) -> "Caveats":
        broken = tuple(name for name, margin in run.margins.items() if not margin.met)
        return cls(broken, postponed=any(notice.code == UNFINISHED_CODE for notice in warnings))

    @classmethod
    def of_summary(cls, summary: Summary) -> "Caveats":
        broken = tuple(name for name, entry in summary.get("constraints", {}).items() if not entry["met"])
        postponed = any(warning["code"] == UNFINISHED_CODE for warning in summary.get("warnings", []))
        return cls(broken, postponed, failed=summary["status"] not in ANSWERED)

    def __bool__(self) -> bool:
        return bool(self.broken or self.postponed or self.failed)

    @property
    def phrases(self) -> list[str]:
        """The caveats in words, for a row of a table or a legend."""
        phrases = ["no verified answer"] if self.failed else []
        if self.broken:
            phrases.append(f"breaks {listed(self.broken)}")
        if self.postponed:
            phrases.append("postpones a wave")
        return phrases

    def after(self, name: str) -> str:
        """A name, followed by any caveats in brackets."""
        return f"{name} ({'; '.join(self.phrases)})" if self else name
