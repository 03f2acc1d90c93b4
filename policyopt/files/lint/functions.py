"""Warn of calls whose meaning is seldom the one intended, such as `initial` of a control."""

from collections.abc import Iterator

from policyopt.files.lint.formulas import Formula, Formulas, is_call, nodes, written
from policyopt.notices import Notice
from policyopt.problem.ages import Rates
from policyopt.problem.expressions.syntax import Node


def initial_of_controls(formulas: Formulas) -> Iterator[Notice]:
    """Warn where `initial` of a control seems to mean the level that the policy chooses. It gives the normal level."""
    for formula, call in formulas.calls("initial"):
        controls = sorted(formulas.names(call) & formulas.controls.keys())
        if not controls or _is_baseline(formulas, formula, call, controls):
            continue
        name = controls[0]
        yield Notice(
            "initial-of-control",
            f"{formula.key}: initial() takes the control {name} at its normal level, whatever the policy chooses, so "
            f"{written(call)} is a fixed number. For the level chosen, use final({name}) or peak({name}) in a cost, "
            f"and {name} itself in a flow. If the normal level is meant, write that in its place.",
        )


def _is_baseline(formulas: Formulas, formula: Formula, call: Node, controls: list[str]) -> bool:
    """Whether the call plainly means the value with no intervention."""
    if formula.key.endswith(".solves"):
        return True
    for outer in nodes(formula.tree):
        if is_call(outer, "spectral_radius", "integral") and call in nodes(outer):
            # A reproduction number, or a control's distance from normal, as in integral(u - initial(u)).
            moving = formulas.names(outer, not_into=("initial",))
            if outer.name == "spectral_radius" or moving.issuperset(controls):
                return True
    if call.names() & formulas.controls.keys():
        return False
    # The control is deep inside something else, such as a force of infection or a rate of transmission.
    epidemic = {*formulas.compartments, *formulas.table("contacts")}
    is_weighed = formula.key.startswith(("costs.", "constraints.", "minimize"))
    return bool(formulas.names(call) & epidemic) or not is_weighed


def past_of_continuous(formulas: Formulas) -> Iterator[Notice]:
    """Warn where `past` adds up point values, as if they were daily totals."""
    if formulas.table("model").get("scheme") == "daily":  # nothing moves within a day, so the two agree
        return
    tables = [name for name, stated in formulas.table("parameters").items() if _is_timetable(stated)]
    moving = {*formulas.compartments, *formulas.controls, *tables}
    moving |= {name for name in ("t", "N") if not formulas.defines(name)}
    for formula, call in formulas.calls("past"):
        body, days = call.args
        if any(is_call(node, "today", "past") for node in formulas.reached(body)):
            continue
        if not formulas.names(body, not_into=("initial",)) & moving:
            continue
        total = f"today({written(body)})"
        before = f"{days.number - 1:g}" if days.op == "number" else f"{written(days)} - 1"
        yield Notice(
            "past-of-continuous",
            f"{formula.key}: {written(call)} adds up values at single moments, one for each unit of time, and leaves "
            f"out the latest. For the total over the {written(days)} units that have just ended, write "
            f"({total} + past({total}, {before})).",
        )


def events_left_out(formulas: Formulas) -> Iterator[Notice]:
    """Warn where `inflow` or `outflow` is taken of a compartment that an event also fills or empties."""
    flows = formulas.table("model").get("flows", [])
    for function, end in (("inflow", "to"), ("outflow", "from")):
        for formula, call in formulas.calls(function):
            for index, flow in enumerate(flows):
                if "at" in flow and flow.get(end) == call.args[0].name and flow.get("from") != flow.get("to"):
                    yield Notice(
                        "event-not-counted",
                        f"{formula.key}: {written(call)} leaves out people moved by the event model.flows[{index}], "
                        "because an instant move has no rate. To count everyone, use the change in the compartment "
                        "that they reach, as in final(V) - initial(V).",
                    )


def _is_timetable(stated: object) -> bool:
    """Whether a parameter is a table over time, in the problem or in a file."""
    return isinstance(stated, dict) and "solves" not in stated and not isinstance(stated.get("file"), Rates)
