"""From a right-hand side for SciPy to a problem's document, which is then checked against that function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.definition import define
from policyopt.problem.graph import Graph
from policyopt.problem.importing.draft import unique
from policyopt.problem.importing.drafting import drafted
from policyopt.problem.importing.equations import Equations, checked_equations
from policyopt.problem.importing.tracing import trace
from policyopt.problem.section import Document, is_number

AXIS = "group"
TRIED_PARAMETERS, TRIED_STATES = 3, 8  # at which the model is checked
AGREEMENT_TOLERANCE = 1e-9  # as a share of all that flows into and out of a variable
ROUND_OFF = 1e-13  # as a share of the greatest rate of change
DEFAULT_HORIZON = 100.0  # over which a model is checked, if it has none


def document_of_ode(
    function: Callable[..., Any],
    start: Mapping[str, Any],
    parameters: Mapping[str, Any],
    labels: Sequence[str] | None,
    horizon: object,
    is_time_first: bool,
) -> Document:
    """The `parameters`, the `model` and any `groups` of a function's equations."""
    equations = checked_equations(function, start, parameters, labels, is_time_first)
    longest = horizon.get("max") if isinstance(horizon, dict) else horizon
    span = (
        float(longest) if isinstance(longest, int | float) and is_number(longest) and longest > 0 else DEFAULT_HORIZON
    )
    equations.changes(0.0, equations.first_state, equations.parameters)  # report the function's own errors first
    try:
        draft = drafted(equations, trace(equations), span)
        document = draft.document()
    except RecursionError:
        raise InputError("its expressions are nested too deeply", source="from_ode") from None
    if len(equations.labels) > 1:
        document = {"groups": {unique(AXIS, draft.names()): list(equations.labels)}} | document
    _check(equations, document | {"horizon": span}, draft.renamed())
    return document


def _check(equations: Equations, document: Document, renamed: Mapping[str, str]) -> None:
    """Refuse a model whose rates of change are not the function's, at random times, states and parameters."""
    random = np.random.default_rng(0)
    checked = 0
    for trial in range(TRIED_PARAMETERS):
        parameters = dict(equations.parameters)
        stated = dict(document["parameters"])
        for name, value in equations.parameters.items():
            if trial and (own := renamed.get(name, name)) in stated:
                parameters[name] = value * random.uniform(0.9, 1, value.shape)
                stated[own] = np.reshape(parameters[name], np.shape(stated[own])).tolist()
        try:
            graph = define(document | {"parameters": stated}).graph
        except InputError as error:
            if trial:  # a rate such as a - b may have turned negative
                continue
            raise InputError(f"the traced equations do not make a valid problem: {error}", source="from_ode") from None
        indices = graph.states.index | graph.states.own
        places = np.concatenate([indices[renamed.get(name, name)].ravel() for name in equations.start])
        times = random.uniform(0, document["horizon"], TRIED_STATES).tolist()
        checked += sum(_checked_at(equations, parameters, graph, places, time, random) for time in times)
    if not checked:
        message = "the function returns no finite values at random points, so the traced model cannot be checked"
        raise InputError(message, source="from_ode")


def _checked_at(
    equations: Equations,
    parameters: Mapping[str, Array],
    graph: Graph,
    places: Indices,
    time: float,
    random: np.random.Generator,
) -> bool:
    """Check one random state, and return whether the function had a value there."""
    start = equations.first_state
    states = graph.states
    extra = np.abs(start).mean() * 10 ** random.uniform(-4, 0, len(start))
    state = graph.start.copy()
    state[places] = start * random.uniform(0.2, 1, len(start)) + extra
    theirs = equations.changes(time, state[places], parameters)
    if not np.isfinite(theirs).all():
        return False
    moment = (states.readout @ state, graph.first_inputs(np.empty(0), time), time, 0)
    amounts = graph.at_moment([graph.flows])(*moment).full().ravel()
    effect = states.stoichiometry(graph.transitions)[places]
    ours = effect @ amounts
    allowed = AGREEMENT_TOLERANCE * (abs(effect) @ np.abs(amounts)) + ROUND_OFF * np.abs(theirs).max()
    agreeing = np.abs(ours - theirs) <= allowed
    if not agreeing.all():
        row = agreeing.argmin()
        name = [name for name, own in equations.start.items() for _ in own.ravel()][row]
        raise InputError(
            f"the traced model differs from the function: at time {time:.4g} it changes {name} by {ours[row]:.9g}, and "
            f"the function by {theirs[row]:.9g}. The function must depend on its arguments alone, with no memory of "
            "earlier calls and no random numbers",
            source="from_ode",
        )
    return True
