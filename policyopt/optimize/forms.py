"""The choice between the two forms of collocation, by a problem's size and by what each form supports."""

from policyopt.errors import InputError
from policyopt.integrators import is_continuous
from policyopt.integrators.mesh import MANY_STATES
from policyopt.problem.definition import Definition

MOST_STATES_FOR_FULL = 50
MOST_DECISIONS_FOR_FULL = 4_000


def form_of(problem: Definition) -> str:
    """The form that the problem states, or else that which suits it."""
    if problem.solver.form == "full":
        check_full_form(problem, "solver.form")
    if problem.solver.form != "auto":
        return problem.solver.form
    # The full form is for what it alone does well, which is to resolve the timing of measures.
    has_timing = bool(problem.controls.measures()) or problem.controls.ends_freely
    suits = is_small(problem) and has_timing and not (problem.graph.has_ledger or _why_not_full_form(problem))
    return "full" if suits else "condensed"


def is_small(problem: Definition) -> bool:
    """Whether a problem has few enough states and decisions to be solved in a moment, in either form."""
    states = problem.graph.states
    return states.size - states.width <= MOST_STATES_FOR_FULL and problem.controls.size <= MOST_DECISIONS_FOR_FULL


def is_very_large(problem: Definition) -> bool:
    """Whether a problem has so many states that each start, and each further optimum, is expensive."""
    return problem.graph.states.size > MANY_STATES


def check_full_form(problem: Definition, key: str) -> None:
    """Raise an `InputError` if the full form does not support the problem."""
    if reason := _why_not_full_form(problem):
        raise InputError(reason, key)


def _why_not_full_form(problem: Definition) -> str:
    graph = problem.graph
    if graph.watches:
        return f"the full form does not support feedback rules, and {next(iter(graph.watches))} has one"
    if not is_continuous(graph):
        return 'the full form needs model.scheme = "continuous"'
    if graph.states.lags.probed_at:
        return f"the full form does not support the outflow() of a delay, which {graph.states.lags.probed_at} uses"
    if on_a_grid := [one.control for one in problem.controls.channels if not one.shape.smooth]:
        return f"the full form does not support `changes` together with `every`, and {on_a_grid[0]} has both"
    return ""
