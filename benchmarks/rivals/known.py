"""The known optima of the small bundled problems. Each problem's file cites the source of its answer."""

import math

from scipy.optimize import brentq


def cap_cost(beta: float, gamma: float, cap: float, seed: float) -> float:
    """The least effort that keeps an SIR epidemic under a cap, from Miclo, Spiro and Weibull (2022)."""
    r0 = beta / gamma
    s = brentq(lambda s: 1 - cap + math.log(s / (1 - seed)) / r0 - s, 1 / r0, 1)
    return (r0 * s - 1 - math.log(r0 * s)) / (beta * cap)


KNOWN = {
    "sir-cap": cap_cost(0.6, 0.2, 0.075, 1e-4),
    "sir-cap-fast": cap_cost(1, 0.3, 0.2, 0.01),
    "sir-budget": 0.5949025,
    "sir-peak": 0.1505611,
    "sir-peak-long": 0.0761447,
}
