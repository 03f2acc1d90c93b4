"""The model of Blyuss and Kyrychko (2021), J. Theor. Biol. 110587. docs/staged-seir.md gives its equations."""

from policyopt.epidemics.severity import CRITICAL_SHARE, HOSPITAL_SHARE
from policyopt.problem.expressions import fn
from policyopt.problem.expressions.expr import Expr
from policyopt.problem.model import Model

STAGES = 6
Shares = Expr | str | float | list[float]


def build() -> Model:
    """The model in 18 age bands, for West Sussex."""
    model = Model(time_unit="day")
    # The contact surveys cover the whole country, so the UK's population gives the weights where a band is split.
    model.population("population_west_sussex_2018", bands=range(0, 90, 5), surveyed="population_uk_2019")
    normal = model.contacts("normal", "contacts_polymod_gb_all")
    lockdown = model.contacts("lockdown", "contacts_comix_uk_all")
    restriction = _restriction(model)
    contacts = (1 - restriction) * (normal @ "I / N") + restriction * (lockdown @ "I / N")
    _epidemic(model, contacts / fn.spectral_radius(normal), 100, _by_band(HOSPITAL_SHARE), _by_band(CRITICAL_SHARE))
    return model


def build_one_band() -> Model:
    """The model without ages, for a million people."""
    model = Model(time_unit="day")
    model.population(1_000_000)
    remaining = model.parameter("lockdown_contacts", 0.31, min=0)  # CoMix against the BBC survey, by their eigenvalues
    _epidemic(model, (1 - _restriction(model) * (1 - remaining)) * "I / N", 5, 0.088, 0.3)
    return model


def _by_band(by_decade: list[float]) -> list[float]:
    """Shares by decade of age, repeated for the two five-year bands of each."""
    return [share for share in by_decade for _ in range(2)]


def _restriction(model: Model) -> Expr:
    return model.control("restriction", min=0, max=1, normal=0, phrase="locked down")


def _epidemic(model: Model, infectious_contacts: Expr, first: float, hospital: Shares, critical: Shares) -> None:
    """Add the compartments, flows and outcomes, given each person's contacts with the infectious."""

    def days(name: str, mean: float) -> Expr:
        return model.parameter(name, mean, above=0)

    def share(name: str, value: Shares) -> Expr:
        return model.parameter(name, value, min=0, max=1)

    seeds = model.parameter("first_cases", first, min=0) * model.N / fn.sum(model.N)
    S = model.compartment("S", model.N - seeds)
    E = model.compartment("E", seeds, stages=STAGES, infected=True)
    I = model.compartment("I", stages=STAGES, infected=True)
    HH, HC, CC, D = (model.compartment(name) for name in ("HH", "HC", "CC", "D"))
    R = model.compartment("R", immune=True)

    model.flow(S, E, rate=model.parameter("beta", 0.15, min=0) * infectious_contacts)
    model.flow(E, I, rate=1 / days("latent_days", 5))
    admitted = (1 - share("asymptomatic_share", 0.5)) * share("hospital_share", hospital)
    worsening = share("critical_share", critical)
    infectious_days = days("infectious_days", 16.6)
    model.flow(I, R, rate=(1 - admitted) / infectious_days)
    model.flow(I, HH, rate=admitted * (1 - worsening) / infectious_days)
    model.flow(I, HC, rate=admitted * worsening / infectious_days)
    model.flow(HH, R, rate=1 / days("ward_days", 8))
    model.flow(HC, CC, rate=1 / days("days_before_critical", 8))
    recovery = 1 / days("critical_days", 10)
    fatality = model.parameter("critical_fatality", 0.5, min=0, below=1)
    model.flow(CC, R, rate=recovery)
    model.flow(CC, D, rate=model.parameter("mu", recovery * fatality / (1 - fatality), min=0))

    infectious = model.observable("infectious", fn.sum(I))
    model.observable("on_wards", fn.sum(HH + HC))
    in_critical_care = model.observable("critical_care", fn.sum(CC))
    model.outcome("deaths", fn.final(fn.sum(D)))
    model.outcome("infections", fn.final(fn.sum(model.N - S)))
    model.outcome("peak_infectious", fn.peak(infectious))
    model.outcome("peak_critical_care", fn.peak(in_critical_care))
    model.outcome("lockdown_days", fn.integral("restriction"))
    model.plot("critical_care", in_critical_care, title="People in critical care")
