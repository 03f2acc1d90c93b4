"""The figures of Zhigljavsky and others (2020), arXiv:2004.01991, from the mean field."""

from policyopt.epidemics.shielding import mean_fatality
from policyopt.problem.section import Document
from policyopt.progress import Progress
from policyopt.simulation.run import Run
from policyopt.studies.papers.findings import Checked, Finding, Sketch, loaded, simulated

BIRMINGHAM = 1_086_000
PEAK = 0.163
UNKNOWN = "The model cannot give the paper's peak of 0.163, with or without latency. Its source is unknown."
NO_LATENCY = {"parameters.latent_days": 1e-4}
A_FIFTH = {"population.sizes": [800_000, 200_000]}  # the vulnerable of Figures 6 to 11
# Figures 2 to 5: the weights, the lag, and the peak.
STAGGERED = {2: ([1, 1], 50, 0.124), 3: ([3, 1], 50, 0.136), 4: ([1] * 10, 7, 0.134), 5: ([9] + [1] * 9, 7, 0.132)}


def _run(c: float = 1.0, settings: Document | None = None) -> Run:
    """The run in which the vulnerable keep a share c of their contacts."""
    return simulated("shielding-scenario", {"controls.shielding.level": 1 - c, "horizon": 600} | (settings or {}))


def check(seed: int, progress: Progress) -> Checked:
    """The paper's peaks, its staggered starts, and its effects of shielding."""
    progress("simulating shielding")
    plain = _run()
    return Checked.joined(_peaks(plain), _staggered(plain), _shielded(plain))


def _peaks(plain: Run) -> Checked:
    """The fatality table, and Figures 1, 6 and 7. `plain` is the run with no measures."""
    known = loaded("shielding-scenario", {}).public.parameters
    fifth = _run(0.25, A_FIFTH)
    sudden = _run(0.25, A_FIFTH | NO_LATENCY)
    peak = plain.outcomes["peak_prevalence"]
    both = fifth.outcomes["peak_prevalence"]
    in_group = fifth.trajectory["I[70+]"].max() / 200_000
    to_deaths = BIRMINGHAM * known["mean_fatality"] / known["infectious_days"]
    backwards = "Removing the latency raises the peak. The paper has it the other way round."
    findings = [
        Finding("Factor on the fatality table", 0.732, known["mean_fatality"] / mean_fatality(slice(None)), 0.001),
        Finding("Fatality at 70+", 0.049, known["fatality"][1], 0.0005),
        Finding("Fatality under 70", 0.003, known["fatality"][0], 0.0001),
        Finding("Birmingham's peak daily deaths, given a peak of 0.163", 75.8, PEAK * to_deaths, 0.1),
        Finding("Birmingham's peak daily deaths, from the model", 75.8, peak * to_deaths, 7.6, UNKNOWN),
        Finding("Figure 1: peak share infectious", PEAK, peak, 0.01, UNKNOWN),
        Finding("Figure 6: peak, read as with shielding", 0.216, both, 0.01),
        Finding("Figure 6: peak, read as without", 0.216, peak, 0.01, "The text does not say which curve it means."),
        Finding("Figure 6: peak among the shielded", 0.086, in_group, 0.005),
        Finding("Figure 6: ratio of the two peaks", 2.5, both / in_group, 0.2),
        Finding("Figure 7, no latency: peak", PEAK, _run(1, NO_LATENCY).outcomes["peak_prevalence"], 0.01, backwards),
        Finding(
            "Figure 7, no latency: peak among the shielded",
            0.075,
            sudden.trajectory["I[70+]"].max() / 200_000,
            0.005,
            backwards,
        ),
    ]
    return Checked(findings, [])


def _staggered(plain: Run) -> Checked:
    """Figures 2 to 5: sub-populations that are seeded one after another."""
    findings = []
    peak = plain.outcomes["peak_prevalence"]
    waves = Sketch("staggered", "Zhigljavsky and others, Figures 1 to 5: staggered starts", "Day", "Share infectious")
    for figure, (weights, lag, published) in STAGGERED.items():
        run = _run(1, {"model.options.weights": weights, "parameters.lag": lag})
        ours = run.outcomes["peak_prevalence"]
        findings.append(Finding(f"Figure {figure}, staggered: peak", published, ours, 0.01, UNKNOWN))
        findings.append(
            Finding(
                f"Figure {figure}, staggered: peak over that of one population", published / PEAK, ours / peak, 0.06
            )
        )
        for label, each in (("One population", plain), ("Staggered", run)):
            waves.add(f"Figure {figure}: {len(weights)} parts, {lag} days apart", label, each, "prevalence", 300)
    return Checked(findings, [waves])


def _shielded(plain: Run) -> Checked:
    """Figures 6 and 8 to 19: what shielding does to infections and deaths."""
    findings = []
    shielded = _run(0.25)
    shares = Sketch("shielding", "Zhigljavsky and others, Figures 6 and 8 to 11", "Day", "Share infectious")
    for panel, c, more in (
        ("c = 0.25", 0.25, {}),
        ("c = 0.5", 0.5, {}),
        ("c = 0.25, and R = 1.5", 0.25, {"controls.lockdown": {"level": 2 / 3, "duration": 600}}),
        ("c = 0.25, from x = 0.8", 0.25, {"parameters.threshold": 0.2}),
    ):
        run = _run(c, A_FIFTH | more)
        shares.add(panel, "No measures", plain, "prevalence", 300)
        shares.add(panel, "Everyone", run, "prevalence", 300)
        shares.add(panel, "The shielded", run, "I[70+]", 300, 1 / 200_000)
    deaths = Sketch(
        "deaths", "Zhigljavsky and others, Figures 12 to 19: shielding the over-70s", "Day", "Daily deaths in a million"
    )
    for panel, run in (
        ("c = 0.25", shielded),
        ("The same, with 30 days of lockdown", _run(0.25, {"controls.lockdown.level": 1})),
    ):
        deaths.add(panel, "No measures", plain, "daily_deaths", 300)
        for label, column in (("Everyone", ""), ("70+", "[70+]"), ("Under 70", "[0-69]")):
            deaths.add(panel, label, run, f"daily_deaths{column}", 300)
    halved = "The paper adds an allowance for hospital beds, which is not part of its model."
    for what, outcome in (("deaths", "deaths"), ("peak daily deaths", "peak_daily_deaths")):
        ours = shielded.outcomes[outcome] / plain.outcomes[outcome]
        findings.append(Finding(f"c = 0.25: {what} over those with no measures", (0, 0.5), ours, 0, halved))
    ours = shielded.outcomes["group_deaths[70+]"] / shielded.outcomes["deaths"]
    findings.append(Finding("c = 0.25: the over-70s' share of deaths", 0.5, ours, 0.08))
    return Checked(findings, [shares, deaths])
