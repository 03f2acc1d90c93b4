"""The figures of Rogers (2020), arXiv:2004.12462."""

from dataclasses import dataclass

import numpy as np

from policyopt.errors import PolicyoptError
from policyopt.optimize.solve import optimise
from policyopt.problem.section import Document
from policyopt.progress import Progress
from policyopt.studies.papers.findings import Checked, Finding, Sketch, loaded, simulated

MATRICES = "The paper does not say how it prepared its contact matrices. Ours are made reciprocal."
SCHEDULES = (
    "The paper's schedule is not given, and its data differ. Ours is the cheapest found under its count of deaths."
)


@dataclass(frozen=True)
class Scenario:
    """One of the paper's exits from lockdown, with its published deaths, and its costs in billions."""

    settings: Document
    deaths: int
    social: float | None
    mortality: float


SCENARIOS = {
    "Main scenario": Scenario({}, 16_100, 146, 4.4),
    "Infectivity 2.8": Scenario({"parameters.infectivity": 2.8}, 38_700, 146, 8.5),
    "p = 0.2": Scenario({"parameters.p": 0.2}, 17_500, None, 4.2),
    "Distancing ends at 1": Scenario({"controls.mixing.end_level": 1}, 22_700, 124, 5.7),
}


def check(seed: int, progress: Progress) -> Checked:
    """The paper's baseline, and its four exits."""
    return Checked.joined(_doing_nothing(), _exits(seed, progress))


def _doing_nothing() -> Checked:
    run = simulated("uk-do-nothing", {})
    problem = loaded("uk-do-nothing", {}).definition
    needs = np.array([run.trajectory[column] for column in problem.population.columns("critical_need")])
    to_hospital = (needs / problem.parameters["critical_share"][:, None]).sum(axis=0)
    prevalence = "The paper's curves fit the number ill times the share admitted, which is 7 times the daily rate."
    findings = [
        Finding("Do nothing: peak symptomatic, read from the plot", 2.7e6, run.trajectory["I"].max(), 0.27e6),
        Finding("Do nothing: peak asymptomatic, read from the plot", 6.3e6, run.trajectory["A"].max(), 0.63e6),
        Finding("Do nothing: deaths", 86_000, run.outcomes["deaths"], 8_600, MATRICES),
        Finding("Do nothing: cost of deaths, £ bn", 16, run.costs["mortality"] / 1e9, 1.6, MATRICES),
        Finding(
            "Do nothing: social cost, £ bn",
            0.26,
            run.costs["distancing"] / 1e9,
            0.026,
            "Our distancing lasts all 200 days. The paper does not say when its own ends.",
        ),
        Finding("Do nothing: peak daily admissions to hospital", 120_000, to_hospital.max(), 12_000, prevalence),
        Finding(
            "Do nothing: peak daily admissions to critical care", 25_000, needs.sum(axis=0).max(), 2_500, prevalence
        ),
    ]
    nothing = Sketch("do-nothing", "Rogers, Figures 1 and 2: doing nothing", "Day", "People")
    for panel, label, column in (
        ("Infected", "Symptomatic", "I"),
        ("Infected", "Asymptomatic", "A"),
        ("Each day", "Need critical care", "critical_need"),
        ("Each day", "Deaths", "daily_deaths"),
    ):
        nothing.add(panel, label, run, column, 200)
    return Checked(findings, [nothing])


def _exits(seed: int, progress: Progress) -> Checked:
    """The cheapest schedule of the paper's kind in each scenario, under the paper's count of deaths."""
    findings = []
    exits = Sketch("scenarios", "Rogers, Figures 3 to 10, under our schedules", "Day", "People")
    for name, scenario in SCENARIOS.items():
        progress(f"solving Rogers's scenario: {name}")
        limit = {"constraints.death_limit": f"deaths <= {scenario.deaths}"}
        problem = loaded("uk-exit-staged", scenario.settings | limit)
        answer = optimise(problem.definition, seed, Progress(show=False))
        if answer.status == "interrupted":
            raise KeyboardInterrupt
        if not answer.verified:
            raise PolicyoptError(f'Rogers\'s scenario "{name}" has no verified answer. {answer.reason}')
        costs = answer.run.costs
        where = f"{name}, with at most {scenario.deaths:,} deaths"
        if scenario.social is not None:
            ours = (costs["lockdown"] + costs["distancing"]) / 1e9
            findings.append(Finding(f"{where}: social cost, £ bn", scenario.social, ours, None, SCHEDULES))
        ours = costs["mortality"] / 1e9
        findings.append(Finding(f"{where}: cost of deaths, £ bn", scenario.mortality, ours, None, SCHEDULES))
        exits.add(name, "Symptomatic", answer.run, "I", 900)
        exits.add(name, "Asymptomatic", answer.run, "A", 900)
    return Checked(findings, [exits])
