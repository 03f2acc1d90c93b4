"""A chance estimated from samples, with the Clopper-Pearson ("exact" binomial) interval.

Clopper and Pearson (1934), Biometrika 26, 404. It assumes independent samples, so for quasi-random ones it errs wide.
"""

from dataclasses import dataclass

from scipy.special import betaincinv

from policyopt.problem.arrays import Flags
from policyopt.wording import counted, percent

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Chance:
    """How many of the samples something happened in.

    >>> Chance(0, 4).in_words("sample")
    '0 of 4 samples (0%; 95% interval 0% to 60.2%)'
    """

    count: int
    samples: int

    @classmethod
    def of(cls, happened: Flags) -> "Chance":
        return cls(int(happened.sum()), len(happened))

    @property
    def share(self) -> float:
        return self.count / self.samples

    @property
    def interval(self) -> list[float]:
        tail = (1 - CONFIDENCE) / 2
        others = self.samples - self.count
        low = betaincinv(self.count, others + 1, tail) if self.count else 0.0
        high = betaincinv(self.count + 1, others, 1 - tail) if others else 1.0
        return [float(low), float(high)]

    def in_words(self, sample: str) -> str:
        low, high = map(percent, self.interval)
        estimate = f"{percent(self.share)}; {CONFIDENCE:.0%} interval {low} to {high}"
        return f"{self.count:,} of {counted(self.samples, sample)} ({estimate})"

    def in_brief(self) -> str:
        """For a cell of a table whose heading gives the number of samples."""
        low, high = map(percent, self.interval)
        return f"{self.count:,} ({low} to {high})"

    def as_keys(self, name: str) -> dict[str, float | list[float]]:
        """The share under this key of a summary, with its count and its interval beside it."""
        return {name: self.share, f"{name}_count": self.count, f"{name}_interval": self.interval}
