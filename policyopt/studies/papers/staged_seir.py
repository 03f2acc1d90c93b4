"""The figures of Blyuss and Kyrychko (2021), J. Theor. Biol. 110587."""

from functools import cache

import numpy as np

from policyopt.files.problems import load_problem
from policyopt.problem.model import Model
from policyopt.problem.section import Document
from policyopt.progress import Progress
from policyopt.simulation.run import Run, simulate
from policyopt.studies.papers.findings import Checked, Finding, Sketch, simulated

REGIONS = {"West Sussex": "west-sussex-timing", "East Sussex": "east-sussex-timing", "Brighton": "brighton-timing"}
FROM_WEEK_8 = {"West Sussex": (2.8, 3.7), "East Sussex": (4.2, 5.5), "Brighton": (8.0, 11.0)}


def check(seed: int, progress: Progress) -> Checked:
    """The paper's effects of a lockdown's start and length in three regions, and of the number of stages."""

    @cache
    def run(region: str, week: int = 0, weeks: int = 0, as_stated: bool = False) -> Run:
        """The run with a lockdown of so many `weeks` from a `week`. `as_stated` has the seeding of the paper's text."""
        progress(f"simulating {region}")
        settings: Document = {"controls.restriction.start": 7 * week, "controls.restriction.duration": 7 * weeks}
        if as_stated:
            settings |= {"model.spread": [], "parameters.first_cases": 100}
        return simulated(REGIONS[region], settings)

    def saved(region: str, week: int, weeks: int, as_stated: bool = False) -> float:
        """The percentage of deaths that a lockdown averts."""
        deaths = run(region, week, weeks, as_stated).outcomes["deaths"]
        return 100 * (1 - deaths / run(region, 0, 0, as_stated).outcomes["deaths"])

    def lowered(region: str, peak: str) -> float:
        """How much lower a peak is after 16 weeks of lockdown than after 8, as a percentage of the peak with none.

        The paper does not say of which peak this is a share. That with no lockdown is the one that matches.
        """
        short, long, none = (run(region, *when).outcomes[peak] for when in ((8, 8), (8, 16), (0, 0, False)))
        return 100 * (short - long) / none

    findings = []
    for week, published in ((6, (1.0, 3.0)), (10, (7.1, 19.5))):
        ours = {region: saved(region, week, 8) for region in REGIONS}
        findings += _in_range(f"% fewer deaths, 8 weeks from week {week}", published, ours)
    for region, published in FROM_WEEK_8.items():
        ours = {f"{weeks} weeks": saved(region, 8, weeks) for weeks in (8, 12, 16)}
        findings += _in_range(f"% fewer deaths from week 8, {region}", published, ours)
    for what, peak, published in (
        ("infected", "peak_infectious", (5.4, 7.4)),
        ("critical", "peak_critical_care", (5.0, 8.0)),
    ):
        ours = {region: lowered(region, peak) for region in REGIONS}
        findings += _in_range(f"% lower {what} peak, 16 weeks against 8", published, ours)
    for region, published in zip(REGIONS, ((1, np.inf), (1, np.inf), (0, 1)), strict=True):
        infectious = run(region, 10, 8).trajectory["infectious"]
        ratio = infectious[18 * 7 :].max() / infectious[: 18 * 7].max()
        doubt = "The two peaks are too nearly equal to tell." if region == "East Sussex" else ""
        findings.append(Finding(f"Second peak over first, from week 10: {region}", published, ratio, 0, doubt))
    findings.append(
        Finding(
            "% fewer deaths from week 10, West Sussex, with 100 exposed as stated",
            7.1,
            saved("West Sussex", 10, 8, as_stated=True),
            1,
            "The authors' own tool puts 100 in each of the six latent stages. The rows above do the same.",
        )
    )

    timing = Sketch(
        "timing", "Blyuss and Kyrychko, Figures 5 and 9: eight weeks of lockdown", "Day", "Infectious people"
    )
    length = Sketch("length", "Blyuss and Kyrychko: lockdowns from week 8", "Day", "People in critical care")
    for region in REGIONS:
        for sketch, column, cases in (
            (timing, "infectious", {f"From week {week}": (week, 8) for week in (6, 8, 10)}),
            (length, "critical_care", {f"{weeks} weeks": (8, weeks) for weeks in (8, 12, 16)}),
        ):
            for label, when in ({"No lockdown": (0, 0)} | cases).items():
                sketch.add(region, label, run(region, *when, False), column, 400)
    stages = _stages()
    return Checked(findings + stages.findings, [*stages.sketches, timing, length])


def _in_range(what: str, published: tuple[float, float], ours: dict[str, float]) -> list[Finding]:
    """Findings for a published range: each of ours must lie within half a point of it, and the ends within one."""
    return [
        *(Finding(f"{what}: {label}", published, value, 0.5) for label, value in ours.items()),
        Finding(f"{what}: least", published[0], min(ours.values()), 1),
        Finding(f"{what}: most", published[1], max(ours.values()), 1),
    ]


def _stages() -> Checked:
    """Figure 3: what the numbers of latent and infectious stages do to the final size and the peak."""
    sketch = Sketch("stages", "Blyuss and Kyrychko, Figure 3: the number of stages", "Day", "People")
    runs = {}
    for latent, infectious in ((1, 1), (6, 1), (1, 6), (6, 6)):
        settings = {"model": {"use": "staged-seir-one-band", "stages": {"E": latent, "I": infectious}}}
        problem = load_problem(Model(horizon=900), settings, (), "the reproduction").definition
        runs[latent, infectious] = run = simulate(problem, problem.controls.fixed())
        for panel, column in (("Infectious", "infectious"), ("In critical care", "critical_care")):
            sketch.add(panel, f"{latent} latent, {infectious} infectious", run, column, 400)
    sizes = [run.outcomes["infections"] for run in runs.values()]
    days = {stages: float(run.trajectory["time"][np.argmax(run.trajectory["I"])]) for stages, run in runs.items()}
    findings = [
        Finding("Greatest final size over least, for 1 or 6 stages", 1, max(sizes) / min(sizes), 1e-4),
        Finding("Days by which six infectious stages move the peak", (-np.inf, 0), days[1, 6] - days[1, 1], 0),
        Finding(
            "Days by which six latent stages move the peak",
            (-np.inf, 0),
            days[6, 1] - days[1, 1],
            0,
            "More latent stages delay the peak. It is more infectious stages that bring it forward.",
        ),
    ]
    return Checked(findings, [sketch])
