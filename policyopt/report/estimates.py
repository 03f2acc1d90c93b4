"""Means over samples, with their standard errors.

The errors assume independent samples, so for quasi-random ones they err wide.
"""

import math
from dataclasses import dataclass

from policyopt.problem.arrays import Array
from policyopt.wording import number, rough


@dataclass(frozen=True)
class SampleMean:
    """A mean and its standard error. Either is NaN where there are too few values.

    >>> import numpy as np
    >>> SampleMean.of(np.array([1.0, 3.0])).in_words("£")
    '£2 ± £1'
    """

    mean: float
    standard_error: float

    @classmethod
    def of(cls, values: Array) -> "SampleMean":
        count = len(values)
        error = float(values.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan
        return cls(float(values.mean()) if count else math.nan, error)

    @classmethod
    def ratio(cls, above: Array, below: Array) -> "SampleMean":
        """The ratio of two means over the same truths, with its error by the delta method."""
        ratio = float(above.mean() / below.mean())
        return cls(ratio, cls.of((above - ratio * below) / below.mean()).standard_error)

    def in_words(self, currency: str = "") -> str:
        if math.isnan(self.mean):
            return "not known"
        if not self.standard_error > 1e-9 * abs(self.mean):  # there is none, or it is rounding
            return number(self.mean, currency)
        return f"{number(self.mean, currency)} ± {rough(self.standard_error, currency, 2)}"

    def as_percentage(self) -> str:
        return f"{self.mean:.0%}" + ("" if math.isnan(self.standard_error) else f" ± {self.standard_error:.0%}")
