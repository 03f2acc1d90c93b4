"""The age-structured model of L. C. G. Rogers (2020), arXiv:2004.12462. docs/rogers.md gives its equations."""

import math

from policyopt.epidemics.severity import CRITICAL_SHARE, HOSPITAL_SHARE
from policyopt.problem.expressions import fn
from policyopt.problem.expressions.expr import Expr
from policyopt.problem.model import Model
from policyopt.tables.ages import read_column

BANDS = [0, 10, 20, 30, 40, 50, 60, 70, 80]
STAGES = 9
TIME_OUTSIDE = 60 / 112  # of a normal week's waking hours
LOCKDOWN_FLOOR = [0.05, 0.05, 0.1, 0.1, 0.1, 0.1, 0.05, 0.05, 0.05]


def build() -> Model:
    """The model, with the UK's people, contacts and critical care."""
    model = Model(time_unit="day")
    model.population("population_uk_2019", bands=BANDS)
    tau = model.parameter("tau", 7, above=0)
    p = model.parameter("p", 0.3, min=0, max=1)
    delta = model.parameter("delta", 0.05, min=0, max=1)
    epsilon = model.parameter("epsilon", 0.05, min=0, max=1)
    imports = model.parameter("imports", 0, min=0)
    arrivals = model.parameter("arrivals", 0, min=0)
    first_cases = model.parameter("first_cases", [50] * len(BANDS), min=0)

    S = model.compartment("S", model.N - first_cases)
    I = model.compartment("I", stages=STAGES, infected=True)
    A = model.compartment("A", first_cases, stages=STAGES, infected=True)
    R = model.compartment("R", immune=True)

    force = _force_of_infection(model, A + delta * I, tau, share_mixing=1 - p + p * delta)
    model.flow(S, I, rate=p * force)
    model.flow(S, A, rate=(1 - p) * force)
    for infectious in (I, A):
        model.flow(infectious, S, rate=epsilon / tau)
        model.flow(infectious, R, rate=(1 - epsilon) / tau)
    by_population = fn.initial(model.N / fn.sum(model.N))
    model.flow(None, A, total=imports * by_population)
    model.flow(None, S, total=arrivals * by_population)
    model.observable("new_infections", force * S)

    _critical_care(model, fn.today(fn.outflow(I)))
    return model


def _force_of_infection(model: Model, mixers: Expr, tau: Expr, share_mixing: Expr) -> Expr:
    """The rate at which each band is infected, outside and at home, with the two controls that act on it."""
    activity = model.control("activity", by="age", min=LOCKDOWN_FLOOR, max=1, normal=1, phrase="locked down")
    mixing = model.control("mixing", min=0.2, max=1, normal=1, phrase="distanced")
    # Surveys count a normal day. The model needs the contacts of a day spent wholly outside, or wholly at home.
    places = [f"contacts_prem2017_uk_{place}" for place in ("work", "school", "other")]
    outside = model.contacts("outside", places) / TIME_OUTSIDE**2
    home = model.contacts("home", "contacts_prem2017_uk_home") / (1 - TIME_OUTSIDE) ** 2

    beta = Expr("beta")
    out = activity * TIME_OUTSIDE
    indoors = 1 - out
    home_contacts = home @ indoors
    # For each contact, how fast one infective passes the infection on outside and at home.
    rate_outside = beta * mixing * out
    infected_at_home = _within_household(model, beta * tau * indoors * home_contacts)
    rate_at_home = infected_at_home / (tau * fn.max(home_contacts, 1e-12))

    infectivity = model.parameter("infectivity", 2.4, above=0)
    R0 = model.parameter("R0", infectivity * share_mixing, above=0)
    transmission = fn.initial(rate_outside * outside * out + rate_at_home * home * indoors)
    model.parameter("beta", solves=(tau * fn.spectral_radius(transmission) * share_mixing, R0), min=0)
    return ((mixers * rate_outside) @ outside * out + (mixers * rate_at_home) @ home * indoors) / model.N


def _within_household(model: Model, attempts: Expr) -> Expr:
    """The mean of min(Poisson(attempts), housemates): nobody infects more people at home than live there."""
    people = []  # who live in a household of 1, 2, ... and of 6 or more, counted as 6
    for size, count in enumerate(read_column("households_uk").values(), start=1):
        people.append(size * model.parameter(f"households_of_{size}", count, min=0))
    share_over = [sum(people[k:]) / sum(people) for k in range(1, len(people))]
    # The sum over k of P(Poisson >= k) P(size > k), with the Poisson terms gathered by their powers.
    weights = [sum(share_over[n:]) / math.factorial(n) for n in range(len(share_over))]
    polynomial = weights[-1]
    for weight in reversed(weights[:-1]):
        polynomial = weight + attempts * polynomial
    return weights[0] - fn.exp(-attempts) * polynomial


def _critical_care(model: Model, cases_ending: Expr) -> None:
    """Add the ledger of critical-care beds, kept on whole days, and the deaths that follow from it."""
    beds = model.parameter("beds", 12_500, min=0)
    bed_days = model.parameter("bed_days", 20, min=1, max=365, whole=True)
    survival = model.parameter("critical_survival", [0.5] * len(BANDS), min=0, max=1)
    hospital_share = model.parameter("hospital_share", HOSPITAL_SHARE, min=0, max=1)
    critical_share = model.parameter("critical_share", CRITICAL_SHARE, min=0, max=1)

    need = model.observable("critical_need", hospital_share * critical_share * cases_ending)
    occupied = fn.past(fn.sum("daily_admitted"), bed_days - 1)
    queue = occupied + fn.cumsum(need)  # the youngest are admitted first
    refused = model.observable("daily_turned_away", fn.overflow(queue, beds) - fn.overflow(queue - need, beds))
    admitted = model.observable("daily_admitted", need - refused)
    dying = model.observable("daily_deaths", (1 - survival) * admitted + refused)
    model.observable("beds_occupied", occupied + fn.sum(admitted))
    demand = model.observable("bed_demand", fn.past(fn.sum(need), bed_days - 1) + fn.sum(need))

    model.outcome("deaths", fn.integral(fn.sum(dying)))
    model.outcome("turned_away", fn.integral(fn.sum(refused)))
    model.outcome("peak_bed_demand", fn.peak(demand))
    model.plot("beds", demand, against=beds, title="Critical-care beds needed")
