"""Read and check the flows that the user states: between compartments, between labels, and at one instant."""

import numpy as np

from policyopt.errors import InputError
from policyopt.memory import check_memory
from policyopt.problem.axes import cells_in
from policyopt.problem.dynamics.compartments import Flow, States, check_compartment
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.section import Section

MAX_FLOWS = 2_000
MOVE_SIZE = 125  # the symbols for one flow in one cell take at least as much memory as this many numbers
FLOW_KINDS = ("rate", "total", "delay")
EVENT_KINDS = ("amount", "share")


def read_flows(model: Section, states: States) -> list[Flow]:
    """The checked flows of `[model]`."""
    if len(model.items("flows")) > MAX_FLOWS:
        raise InputError(f"there may be at most {MAX_FLOWS:,} flows; got {len(model['flows']):,}", model.at("flows"))
    stated = enumerate(model.items("flows"))
    flows = [_flow(Section(item, f"{model.at('flows')}[{number}]"), states) for number, item in stated]
    for delay in (flow for flow in flows if flow.kind == "delay"):
        if others := [flow.key for flow in flows if flow.source == delay.source and flow is not delay]:
            raise InputError(
                f"a delay must be the only exit from {delay.source}, but {others[0]} is another", delay.amount_key
            )
        if len(states.index[str(delay.source)]) > 1:
            raise InputError(f"a stay in {delay.source} has either stages or a delay, not both", delay.amount_key)
    moves = states.width * sum(flow.kind != "delay" and flow.at is None for flow in flows)
    what = f"{len(flows):,} flows in each of {states.width:,} cells"
    check_memory(MOVE_SIZE * moves, what, "merge the flows that join the same two compartments", model.at("flows"))
    return flows


def _flow(flow: Section, states: States) -> Flow:
    flow.allow("from", "to", "at", "optional", *FLOW_KINDS, *EVENT_KINDS)
    for end in ("from", "to"):
        if isinstance(flow.data.get(end), str) and flow[end] in states.own:
            raise InputError(f"{flow[end]} has its own equation; add this to its `change`", flow.at(end))
    source, target = (
        check_compartment(flow[end], list(states.index), flow.at(end)) if end in flow else None
        for end in ("from", "to")
    )
    kinds = [kind for kind in (*FLOW_KINDS, *EVENT_KINDS) if kind in flow]
    if source == target and not (source and states.axes and kinds in (["rate"], ["share"])):
        moving = ". To move people between labels, give it a matrix as its `rate`" if source and states.axes else ""
        raise InputError(f"needs a `from`, a `to` or both, and the two must differ{moving}", flow.key)
    if "at" in flow and (len(kinds) != 1 or kinds[0] not in EVENT_KINDS):
        raise InputError("a flow at one instant needs exactly one of `amount` and `share`", flow.key)
    if "at" not in flow and set(kinds) & set(EVENT_KINDS):
        raise InputError(
            f"`{kinds[-1]}` is for a flow at one instant, and needs `at`; a continuous flow has a `rate` or a `total`",
            flow.key,
        )
    if len(kinds) != 1:
        raise InputError("needs exactly one of `rate` (for each member of `from`), `total` and `delay`", flow.key)
    if source is None and kinds[0] not in ("total", "amount"):
        whole = "amount" if "at" in flow else "total"
        raise InputError(f"a flow without `from` cannot have a {kinds[0]}; give its `{whole}`", flow.at(kinds[0]))
    if "optional" in flow and "at" not in flow:
        raise InputError("is for a flow at one instant, and needs `at`", flow.at("optional"))
    return Flow(flow.key, source, target, kinds[0], flow[kinds[0]], flow.data.get("at"), flow.flag("optional", False))


def check_amount(flow: Flow, value: Value, has_lone_label: bool) -> None:
    """Refuse a value that cannot be this flow's. Along an axis with only one label, a matrix is one number."""
    is_move = flow.source == flow.target
    if is_move and not (value.is_matrix or has_lone_label):
        raise InputError(
            f"a flow from {flow.source} to itself moves people between labels, so it needs a matrix, with a row "
            "for each origin and a column for each destination",
            flow.amount_key,
        )
    if value.kind > Kind.PATH or (value.is_matrix and not is_move):
        raise InputError("must be a number or a value by band that is known at every moment", flow.amount_key)
    if value.kind == Kind.CONSTANT:
        numbers = value.numbers()
        if value.is_matrix:  # the diagonal is ignored, since those who stay do not move
            rows = np.arange(len(numbers))
            numbers = numbers.copy()
            numbers[rows, cells_in(value.axes[-1:], value.axes[:-1])] = 0
        if numbers.min() < 0:
            raise InputError(f"must not be negative; got {numbers.min():g}", flow.amount_key)
