"""Running totals that fall: tell a mistyped total from a revision of the whole count."""

from dataclasses import dataclass

import numpy as np

from policyopt.problem.arrays import Array, Flags

NEIGHBOURS = 3  # increases on each side of a fall that show what is usual there
MISTYPED = "Running totals that disagree with those before and after them are skipped, as likely typos"


@dataclass(frozen=True, eq=False)
class Falls:
    """Where a running total goes wrong."""

    mistyped: Flags  # the total is out of line with those on both sides
    revised: Flags  # the count goes on from this lower total, so only the increase up to it is lost


def find_falls(times: Array, totals: Array) -> Falls:
    """Classify each fall as a typo or a revision, whichever leaves the increases around it closest to the usual."""
    mistyped = np.zeros(len(totals), dtype=bool)
    revised = np.zeros(len(totals), dtype=bool)
    rates = np.diff(totals) / np.diff(times)

    def misfit(one: int, other: int, usual: float) -> float:
        if one < 0 or other >= len(totals) or mistyped[one] or totals[other] < totals[one]:
            return np.inf
        return float(abs((totals[other] - totals[one]) / (times[other] - times[one]) - usual))

    for low in (np.flatnonzero(rates < 0) + 1).tolist():
        high = low - 1
        around = np.concatenate(
            [rates[max(high - 1 - NEIGHBOURS, 0) : max(high - 1, 0)], rates[low + 1 :][:NEIGHBOURS]]
        )
        usual = float(np.median(around)) if len(around) else 0.0
        into = misfit(high - 1, high, usual)
        out_of = misfit(low, low + 1, usual)
        too_low = misfit(high, low + 1, usual)
        too_high = misfit(high - 1, low, usual)
        stands_out = too_high < into and (len(around) > 0 or totals[high] > 2 * totals[low])
        if stands_out and (too_low >= out_of or into - too_high > out_of - too_low):
            mistyped[high] = True
        elif too_low < out_of:
            mistyped[low] = True
        else:
            revised[low] = True
    return Falls(mistyped, revised)
