"""The model of Piasecki, Mucha and Rosińska (2020), arXiv:2005.14532. docs/seirq.md gives its equations."""

from policyopt.problem.expressions import fn
from policyopt.problem.expressions.expr import Expr
from policyopt.problem.model import Model

PHASE_STARTS = [0, 13, 27, 59]  # days from 4 March 2020: no measures, schools shut, lockdown, and any relaxation


def build() -> Model:
    """The model, with Poland's people and its phases of spring 2020."""
    model = Model(time_unit="day")
    model.population(38_400_000)
    sigma = 1 / model.parameter("latent_days", 3.5, above=0)
    gamma_d = 1 / model.parameter("days_to_diagnosis", 5.5, above=0)
    gamma_u = 1 / model.parameter("undiagnosed_days", 10, above=0)
    kappa = model.parameter("kappa", 0.5, above=0, max=1)
    alpha = model.parameter("alpha", 75, min=0)
    beta, theta = _phases(model, alpha * gamma_d)
    # A problem makes these two depend on its controls.
    diagnosed = model.parameter("diagnosed", kappa)
    traced = model.parameter("traced", alpha)
    beta_u = model.parameter("undiagnosed_factor", 1, min=0) * beta

    first = {"Id": model.parameter("first_Id", 20, min=0)}
    first["Iu"] = model.parameter("first_Iu", first["Id"] * (1 - kappa) / kappa, min=0)
    first["E"] = model.parameter("first_E", 2 * (first["Id"] + first["Iu"]), min=0)
    first |= {name: model.parameter(f"first_{name}", 0, min=0) for name in ("Rd", "Ru")}
    S = model.compartment("S", model.N - first["E"] - first["Id"] - first["Iu"] - first["Rd"] - first["Ru"])
    E, Id, Iu = (model.compartment(name, first[name], infected=True) for name in ("E", "Id", "Iu"))
    Rd = model.compartment("Rd", first["Rd"])
    Ru = model.compartment("Ru", first["Ru"], immune=True)
    # The healthy and the infected in quarantine are kept apart, so each cohort leaves with the theta it came in with.
    QS = model.compartment("QS")
    QE = model.compartment("QE")

    force = (beta * Id + beta_u * Iu + model.parameter("imports", 0, min=0)) / model.N
    infections = model.observable("new_infections", force * S)
    capacity = model.parameter("tracing_capacity", 50_000, min=0)
    demand = model.observable("tracing_demand", traced * gamma_d * Id * S / (S + Ru + 1e-9))
    quarantined = model.observable("newly_quarantined", demand - fn.overflow(demand, capacity))
    quarantine_days = model.parameter("quarantine_days", 14, above=0)
    model.flow(S, E, rate=force)
    # In a day, tracing cannot find more people than there are.
    model.flow(S, QS, total=fn.min((1 - theta) * quarantined, S * fn.max(1 - force, 0)))
    model.flow(E, QE, total=fn.min(theta * quarantined, infections + E * fn.max(1 - sigma, 0)))
    model.flow(QS, S, delay=quarantine_days)
    model.flow(QE, Rd, delay=quarantine_days)
    model.flow(E, Id, rate=diagnosed * sigma)
    model.flow(E, Iu, rate=(1 - diagnosed) * sigma)
    model.flow(Id, Rd, rate=gamma_d)
    model.flow(Iu, Ru, rate=gamma_u)

    model.observable("Q", QS + QE)
    per_beta = diagnosed / gamma_d + (1 - diagnosed) * Expr("undiagnosed_factor") / gamma_u
    model.observable("R", beta * per_beta - diagnosed * theta * traced)
    model.observable("critical_beta", (1 + diagnosed * theta * traced) / per_beta)
    model.outcome("confirmed", fn.final(Rd))
    model.outcome("unnoticed", fn.final(Ru))
    model.outcome("peak_Id", fn.peak(Id))
    model.outcome("peak_Iu", fn.peak(Iu))
    model.outcome("peak_tracing_demand", fn.peak(demand))
    # The paper gives no rule for the end of an epidemic. This counts the days with at least so many infectious.
    over = (Id + Iu) / model.parameter("end_level", 20, above=0) - 1
    model.outcome("epidemic_days", fn.integral((1 + fn.tanh(50 * over)) / 2))
    model.plot("tracing", demand, against=capacity, title="Contacts to trace each day")
    return model


def _phases(model: Model, tracing_rate: Expr) -> tuple[Expr, Expr]:
    """Add beta and theta over time. Theta is limited, since tracing finds no more infected than a case makes."""
    # These fit Poland's cases under the continuous scheme. The paper's own belong to the daily one.
    betas = [model.parameter(f"beta{k}", value, min=0) for k, value in enumerate([0.601, 0.384, 0.137], 1)]
    betas.append(model.parameter("beta4", betas[-1], min=0))
    rate = fn.max(tracing_rate, 1e-12)
    most = model.parameter("theta_max", fn.min(fn.min(*betas[:3]) / rate, 1))
    theta = model.parameter("theta", 0.006, min=0, max=most)
    later = model.parameter("theta4", theta, min=0, max=model.parameter("theta4_max", fn.min(betas[3] / rate, 1)))
    return (
        model.parameter("beta", {"time": PHASE_STARTS, "value": betas, "between": "constant"}, min=0),
        model.parameter(
            "infected_share", {"time": [0, PHASE_STARTS[3]], "value": [theta, later], "between": "constant"}
        ),
    )
