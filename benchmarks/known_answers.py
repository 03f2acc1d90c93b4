"""The bundled problems whose optima are known, and the two further models, each as a whole process."""

import math

from process import header, median_of, row
from scipy.optimize import brentq


def cap_cost(beta: float, gamma: float, cap: float, seed: float) -> float:
    """Miclo, Spiro and Weibull (2022)."""
    r0 = beta / gamma
    s = brentq(lambda s: 1 - cap + math.log(s / (1 - seed)) / r0 - s, 1 / r0, 1)
    return (r0 * s - 1 - math.log(r0 * s)) / (beta * cap)


KNOWN = {
    "sir-cap": cap_cost(0.6, 0.2, 0.075, 1e-4),
    "sir-cap-fast": cap_cost(1, 0.3, 0.2, 0.01),
    "sir-budget": 0.5949025,
    "sir-peak": 0.1505611,
    "sir-peak-long": 0.0761447,
    "seasonal-endemic": None,
    "vaccination-by-age": None,
}


def main() -> None:
    header("Problem", "Status", "Objective", "Known", "Difference", "Seconds")
    for name, known in KNOWN.items():
        run = median_of(3, "solve", name)
        found = run.summary["objective"]
        against = ("", "") if known is None else (f"{known:.7g}", f"{found - known:.1e}")
        row(f"`{name}`", run.summary["status"], f"{found:.7g}", *against, f"{run.seconds:.1f}")


if __name__ == "__main__":
    main()
