"""The mean field of Zhigljavsky and others (2020), arXiv:2004.01991. docs/shielding.md gives its equations."""

from collections.abc import Sequence
from functools import reduce
from operator import add

from policyopt.errors import InputError
from policyopt.problem.expressions import fn
from policyopt.problem.expressions.expr import Expr
from policyopt.problem.model import Model

# The paper's table, from 0-19, 20-29, ... to 80+: millions of people, and their fatality before it is rescaled.
PEOPLE = [15.58, 8.71, 8.83, 8.50, 8.96, 7.07, 5.49, 3.27]
FATALITY = [0.00003, 0.0003, 0.0008, 0.0015, 0.006, 0.022, 0.051, 0.093]
GROUPS = (slice(0, 6), slice(6, 8))  # under 70, and the vulnerable
MAX_SUBPOPULATIONS = 50


def mean_fatality(ages: slice) -> float:
    """The paper's fatality ratio, averaged over the people in some rows of its table."""
    return sum(n * share for n, share in zip(PEOPLE[ages], FATALITY[ages], strict=True)) / sum(PEOPLE[ages])


def build(weights: Sequence[float] = (1,)) -> Model:
    """The model, for sub-populations of these sizes that never meet. Each is seeded `lag` days after the last."""
    numbers = isinstance(weights, list | tuple) and all(type(w) in (int, float) and 0 < w < 1e300 for w in weights)
    if not (numbers and 0 < len(weights) <= MAX_SUBPOPULATIONS):
        raise InputError(f"must be a list of 1 to {MAX_SUBPOPULATIONS} numbers above 0", "model.options.weights")
    model = Model(time_unit="day")
    model.population([868_000, 132_000], bands=[0, 70])
    vulnerable = model.parameter("vulnerable", [0, 1], min=0, max=1)
    shielding = model.control("shielding", min=0, max=1, normal=0)
    lockdown = model.control("lockdown", min=0, max=1, normal=0, phrase="locked down")
    R = (1 - lockdown) * model.parameter("R0", 2.5, min=0) + lockdown * model.parameter("R_lockdown", 1, min=0)
    # Shielding redirects contacts: those that the vulnerable no longer get go to everyone else.
    alpha = fn.initial(fn.sum(vulnerable * model.N) / fn.sum(model.N))
    exposure = 1 + shielding * (alpha - vulnerable) / (1 - alpha)
    days = model.parameter("infectious_days", 21, above=0)
    relative = [mean_fatality(ages) / mean_fatality(slice(None)) for ages in GROUPS]
    fatality = model.parameter("fatality", model.parameter("mean_fatality", 0.009, min=0) * relative, min=0, max=1)
    model.parameter("latent_days", 7, above=0)
    model.parameter("seed", 0.005, min=0, max=1)
    if len(weights) > 1:
        model.parameter("lag", 50, above=0)

    parts = [
        _subpopulation(model, index, weight / sum(weights), len(weights) > 1, R / days * exposure)
        for index, weight in enumerate(weights)
    ]
    S, E, I, _, D = parts[0]
    if len(parts) > 1:
        S, E, I, _, D = (model.observable(name, reduce(add, all_)) for name, *all_ in zip("SEIRD", *parts, strict=True))
    people = fn.sum(model.N)
    model.observable("ever_infectious", 1 - fn.sum(S + E) / people)
    prevalence = model.observable("prevalence", fn.sum(I) / people)
    dying = model.observable("daily_deaths", fatality * I / days)
    beds = model.observable("beds", model.parameter("bed_days_per_death", 20, min=0) * dying)
    model.outcome("deaths", fn.final(fn.sum(D)))
    model.outcome("group_deaths", fn.final(D))
    model.outcome("peak_prevalence", fn.peak(prevalence))
    model.outcome("peak_daily_deaths", fn.peak(fn.sum(dying)))
    model.outcome("peak_beds", fn.peak(fn.sum(beds)))
    model.outcome("group_peak_beds", fn.peak(beds))
    model.plot("beds", beds, title="Beds needed")
    return model


def _subpopulation(model: Model, index: int, share: float, numbered: bool, rate: Expr) -> list[Expr]:
    """Add one sub-population, and return its S, E, I, R and D. Its first cases count among S until it is seeded."""
    tag = f"_{index + 1}" if numbered else ""
    people = share * model.N
    seeds = people * "seed"
    fatality = Expr("fatality")
    S = model.compartment(f"S{tag}", people - seeds)
    E = model.compartment(f"E{tag}", 0 if index else seeds, infected=True)
    I = model.compartment(f"I{tag}", stages=3, infected=True)
    R = model.compartment(f"R{tag}", immune=not numbered)
    D = model.compartment(f"D{tag}")
    model.flow(S, E, rate=rate * fn.sum(I) / fn.sum(people))
    model.flow(E, I, rate="1 / latent_days")
    model.flow(I, R, rate=(1 - fatality) / "infectious_days")
    model.flow(I, D, rate=fatality / "infectious_days")
    if index:
        waiting = model.compartment(f"W{tag}", seeds)
        model.flow(waiting, E, delay=f"{index} * lag")
        S += waiting
    return [S, E, I, R, D]
