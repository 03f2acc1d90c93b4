"""The figures of Piasecki, Mucha and Rosińska (2020), arXiv:2005.14532, under their daily scheme."""

import math
from functools import cache

import numpy as np

from policyopt.jobs import Jobs
from policyopt.problem.section import Document
from policyopt.progress import Progress
from policyopt.simulation.run import Run
from policyopt.studies.fitting.fit import fit_problem
from policyopt.studies.papers.findings import Checked, Finding, PlottedLine, Sketch, loaded, simulated

HORIZON = 6_000  # days, by when even an epidemic with R near 1 is over
# Table 3.1: each beta with its interval. Table A.1: the error of the fit.
BETAS = {
    0.2: [(0.635, 0.569, 0.701), (0.332, 0.288, 0.397), (0.099, 0.081, 0.118)],
    0.5: [(0.684, 0.611, 0.744), (0.383, 0.336, 0.443), (0.132, 0.110, 0.149)],
    0.8: [(0.738, 0.672, 0.812), (0.442, 0.400, 0.514), (0.175, 0.147, 0.214)],
}
ERRORS = {0.2: 0.0077, 0.5: 0.0079, 0.8: 0.0084}
# Table 3.2, with and without quarantine: final Rd and Ru and peak Id and Iu in thousands, and the length in days.
COURSES = {
    (0.2, True): (31, 85, 1.9, 10.8, 450),
    (0.2, False): (44, 175, 2.1, 12.5, 830),
    (0.5, True): (29, 20, 1.9, 2.7, 330),
    (0.5, False): (1078, 1078, 5.1, 9.2, 3200),
    (0.8, True): (24, 4, 1.9, 0.7, 230),
    (0.8, False): (6317, 1579, 10.6, 47.6, 1280),
}
# Table 3.3: the critical beta and R, the same with no quarantine, and beta3 - theta alpha gamma_d.
FORMULAS = {
    0.2: (0.12, 0.817, 0.11, 0.907, 0.018),
    0.5: (0.158, 0.802, 0.129, 1.03, 0.051),
    0.8: (0.211, 0.772, 0.155, 1.132, 0.074),
}
# Table 3.4, by kappa and whether theta is at its most: the beta at which tracing is overwhelmed; then, in thousands,
# Rd one step below it, and Rd and Ru past it.
CLIFFS = {
    (0.5, False): (0.164, 1171, 6160, 5875),
    (0.5, True): (0.212, 1423, 11458, 10971),
    (0.8, False): (0.219, 1137, 13706, 3365),
    (0.8, True): (0.567, 1762, 27602, 6729),
}
MISPRINTS = {
    "Table 3.2, kappa 0.8, no quarantine: peak Id, thousands": (106.0, "It should be 106: Iu / Id must be near 0.45."),
    "Table 3.3, kappa 0.8: beta3 - theta alpha gamma_d": (0.094, "It should be 0.094, by the paper's own beta3."),
    "Table 3.4, kappa 0.8, theta 0.006: Rd one step below, thousands": (
        1367.0,
        "It should be about 1367, by its Ru of 236.",
    ),
}
NO_RULE = "The paper does not say when an epidemic is over. Ours lasts while 20 or more people are infectious."


def check(seed: int, progress: Progress) -> Checked:
    """The paper's fits, the courses that follow from them, and the points at which tracing is overwhelmed."""
    findings, sketches = Checked.joined(_fits(seed, progress), _courses(progress), _cliffs(progress))
    by_table = sorted(findings, key=lambda finding: finding.figure.partition(",")[0])
    return Checked(by_table, sketches)


def _courses(progress: Progress) -> Checked:
    """Tables 3.2 and 3.3: the epidemic if the lockdown stays, with and without quarantine."""
    findings = []
    sketch = Sketch("courses", "Piasecki and others, Figure 3.2: if the lockdown stays", "Day", "People", log=True)
    outcomes = {"final Rd": "confirmed", "final Ru": "unnoticed", "peak Id": "peak_Id", "peak Iu": "peak_Iu"}
    for (kappa, traced), (*thousands, days) in COURSES.items():
        progress("simulating Poland")
        run = _run(kappa, {} if traced else {"alpha": 0})
        note = "" if traced else ", no quarantine"
        label = f"kappa {kappa}{note}"
        peaks = 0.15 if (kappa, traced) == (0.5, False) else 0.1  # there R is 1.02, and the peaks are very sensitive
        for (what, outcome), figure, share in zip(outcomes.items(), thousands, (0.08, 0.08, peaks, peaks), strict=True):
            findings.append(_near(f"Table 3.2, {label}: {what}, thousands", figure, run.outcomes[outcome] / 1e3, share))
        findings.append(Finding(f"Table 3.2, {label}: days", days, run.outcomes["epidemic_days"], None, NO_RULE))
        for column in ("Rd", "Ru"):
            sketch.add(f"kappa {kappa}", f"{column}{note}", run, column, 1_000)
        beta, R = FORMULAS[kappa][:2] if traced else FORMULAS[kappa][2:4]
        findings += [
            Finding(f"Table 3.3, {label}: critical beta", beta, run.trajectory["critical_beta"][-1], 0.002),
            Finding(f"Table 3.3, {label}: R", R, run.trajectory["R"][-1], 0.015),
        ]
    known = loaded("poland-fit", {}).public.parameters
    for kappa, row in FORMULAS.items():
        ours = _beta3(kappa) - known["theta"] * known["alpha"] / known["days_to_diagnosis"]
        findings.append(_near(f"Table 3.3, kappa {kappa}: beta3 - theta alpha gamma_d", row[4], ours, 0, 0.001))
    return Checked(findings, [sketch])


def _cliffs(progress: Progress) -> Checked:
    """Table 3.4: how far contacts can be restored before tracing is overwhelmed."""
    progress("searching for the betas that overwhelm tracing")
    with Jobs(len(CLIFFS), __name__) as jobs:
        found = jobs.map(_cliff, list(CLIFFS))
    findings = []
    title = "Piasecki and others, Figures 3.4 and 3.5: relaxing on day 59"
    sketch = Sketch("cliffs", title, "beta", "Ever infected", log=True)
    for (kappa, most), (rows, curve) in zip(CLIFFS, found, strict=True):
        findings += rows
        sketch.panels.setdefault(f"kappa {kappa}", {})["theta at its most" if most else "theta 0.006"] = curve
    return Checked(findings, [sketch])


def _beta3(kappa: float) -> float:
    beta, _, _ = BETAS[kappa][2]
    return beta


def _near(figure: str, published: float, ours: float, share: float, absolute: float = 0.0) -> Finding:
    """A finding with a relative tolerance, `share`, plus an absolute one. A misprint is corrected first."""
    meant, doubt = MISPRINTS.get(figure, (None, ""))
    return Finding(figure, published, ours, share * (meant or published) + absolute, doubt, meant)


def _run(kappa: float, parameters: Document) -> Run:
    """The run under the paper's own betas for this kappa."""
    betas = {f"beta{phase + 1}": beta for phase, (beta, _, _) in enumerate(BETAS[kappa])}
    return simulated("poland-fit", {"horizon": HORIZON, "parameters": {"kappa": kappa} | betas | parameters})


def _fits(seed: int, progress: Progress) -> Checked:
    """Tables 3.1 and A.1: the three betas, fitted for each kappa."""
    findings = []
    sketch = Sketch("fit", "Piasecki and others, Figure 3.1: the fit", "Day from 4 March 2020", "Confirmed cases")
    for kappa, betas in BETAS.items():
        progress(f"fitting Poland, kappa {kappa}")
        fit = fit_problem(loaded("poland-fit", {"parameters.kappa": kappa}), seed, Progress(show=False))
        (series,) = fit.series
        (curve,) = fit.curves
        for (name, ours), (beta, low, high) in zip(fit.answer.decisions.items(), betas, strict=True):
            where = f"Table 3.1, kappa {kappa}: {name}"
            findings += [
                _near(where, beta, ours, 0.05),
                Finding(f"{where}, against its interval", (low, high), ours, 0),
            ]
            doubt = "The interval is a random estimate, around a slightly different fit."
            for end, published, found in zip(("lower", "upper"), (low, high), fit.intervals[name], strict=True):
                findings.append(
                    Finding(f"{where}, {end} end of the interval", published, found, 0.1 * published, doubt)
                )
        doubt = "No choice of betas reaches the published error on these counts, nor on the Ministry's own."
        findings.append(Finding(f"Table A.1, kappa {kappa}: error", ERRORS[kappa], series.error(curve), 0.0005, doubt))
        sketch.panels[f"kappa {kappa}"] = {
            "Observed": PlottedLine(series.times, series.values),
            "Fitted": PlottedLine(series.times, curve),
        }
    return Checked(findings, [sketch])


def _cliff(kappa: float, most: bool) -> tuple[list[Finding], PlottedLine]:
    """One row of Table 3.4, and the final size against beta, by bisection in thousandths.

    At the paper's exact beta, a correct model can be on the other side of the jump.
    """
    tried: dict[int, dict[str, float]] = {}
    capacity = loaded("poland-fit", {}).public.parameters["tracing_capacity"]

    @cache
    def overwhelmed(beta: int) -> bool:
        tried[beta] = _run(kappa, {"beta4": beta / 1000} | ({"theta4": "theta4_max"} if most else {})).outcomes
        return bool(tried[beta]["peak_tracing_demand"] >= capacity)

    low = math.floor(1000 * _beta3(kappa))
    high = low + 32
    while not overwhelmed(high):
        low, high = high, high + 2 * (high - low)
    while high - low > 1:
        middle = (low + high) // 2
        if overwhelmed(middle):
            high = middle
        else:
            low = middle
    for beta in (low, high + 20, high + 60):  # the last two are for the plot
        overwhelmed(beta)
    threshold, below, past, unnoticed = CLIFFS[kappa, most]
    where = f"Table 3.4, kappa {kappa}, theta {'at its most' if most else 0.006}"
    findings = [
        Finding(f"{where}: beta that overwhelms tracing", threshold, high / 1000, 0.004 + 1e-9),
        _near(f"{where}: Rd one step below, thousands", below, tried[low]["confirmed"] / 1e3, 0.2),
        _near(f"{where}: Rd past it, thousands", past, tried[high]["confirmed"] / 1e3, 0.1),
        _near(f"{where}: Ru past it, thousands", unnoticed, tried[high]["unnoticed"] / 1e3, 0.1),
        Finding(f"{where}: the jump in Rd, times", (5, np.inf), tried[high]["confirmed"] / tried[low]["confirmed"], 0),
    ]
    betas = sorted(tried)
    infected = [tried[beta]["confirmed"] + tried[beta]["unnoticed"] for beta in betas]
    return findings, PlottedLine(np.array(betas) / 1000, np.array(infected))
