"""What `check` prints: a problem as it was understood."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from policyopt.epidemics import MODELS
from policyopt.files.loaded import LoadedProblem
from policyopt.files.sources import with_tables
from policyopt.optimize.forms import form_of
from policyopt.problem.arrays import Array
from policyopt.problem.axes import AGE, Axes, Axis
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.policy import PolicyTable
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.flows import EVENT_KINDS, FLOW_KINDS
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.problem.expressions.values import Kind
from policyopt.problem.observed import observed_sections
from policyopt.problem.population import Population
from policyopt.problem.section import Document, Section, shown
from policyopt.report.blocks import Block
from policyopt.report.series import series_block
from policyopt.report.tables import table_blocks
from policyopt.tables.bundled import bundled, titles
from policyopt.wording import listed, number

MOST_LISTED = 20
_WHEN = {Kind.PATH: "at all times", Kind.DAILY: "at the end of each day", Kind.TOTAL: "for the whole run"}


def problem_text(problem: LoadedProblem) -> str:
    """The whole text of `check`, except its warnings."""
    definition = problem.definition
    first, *rest = assumptions(problem)
    blocks = [first, *table_blocks(problem), series_block(definition), *rest]
    states = definition.graph.states
    size = f"{states.size - states.width:,} states and {definition.controls.size:,} decisions"
    if definition.controls.size:
        closing = f"{size}. It will be solved in the {form_of(definition)} form of collocation."
    else:
        closing = f"{size}: there is nothing to choose."
    return f"{problem.title}\n" + "\n\n".join([*(str(block) for block in blocks if block), closing])


def sources(problem: LoadedProblem) -> list[str]:
    """The lines that say where the model, the prices and the tables come from."""
    statement = problem.statement
    lines = []
    if statement.model_name:
        lines.append(f"The model: {MODELS[statement.model_name].title}")
    for layer, what in ((statement.prices, "The prices: "), (statement.stated, "")):
        lines += [f"{what}{text}" for text in layer.document.get("sources", [])]
    return lines + [f"{key}: {credit}" for key, credit in table_credits(problem)]


def table_credits(problem: LoadedProblem) -> list[tuple[str, str]]:
    """The key of each table that was read from a file, with the credit of a bundled one or else the file's name."""
    credits = titles("data")
    found = []

    def note(table: object, key: str) -> object:
        if origin := getattr(table, "source", ""):
            path = Path(origin)
            found.append((key, credits[path.stem] if path == bundled("data").get(path.stem) else path.name))
        return table

    with_tables(problem.definition.document, note)
    return found


def assumptions(stated: LoadedProblem) -> list[Block]:
    """The problem's statement in blocks, for `check` and for a result's page. The first is a summary."""
    problem = stated.definition
    top = Section(problem.document)
    graph = problem.graph
    states = graph.states
    clock = problem.clock

    dates = "" if clock.start is None else f", from {clock.start} to {clock.date(problem.horizon)}"
    length = problem.controls.channels[-1].shape.describe(clock.unit) if problem.controls.ends_freely else ""
    heading = [f"Its horizon is {length}{dates}." if length else f"Runs for {problem.horizon:g} {clock.unit}s{dates}."]
    heading += [_axis(problem.population, axis) for axis in problem.population.axes]
    if states.infected:
        inputs = graph.first_inputs(problem.controls.no_intervention().values[0])
        first = next_generation_of(graph).reproduction_number(graph.start[None], inputs[None], np.zeros(1))[0]

        heading.append(f"The reproduction number at the start, with no intervention, is {number(first)}.")
    compartments = [
        f"{name}: {number(graph.start[index].sum())}"
        + (f", in {len(index)} stages" if len(index) > 1 else "")
        + (", infected" if name in states.infected else "")
        for name, index in states.index.items()
    ]
    parameters = [
        f"{name} = {parameter_text(problem, name)}{' (not used)' if name in problem.unused else ''}"
        for name in top.section("parameters")
    ]
    objective = problem.minimize or " + ".join(graph.costs) or "nothing is stated, so the problem can only be simulated"
    by_control = problem.controls.by_control()
    blocks = {
        "Compartments at the start": compartments,
        "Flows": flow_lines(top),
        "States with their own equations": [
            f"{name}{_by(states.axes_of(name))}: from {stated_text(keys.get('start', 0))}, "
            f"changing by {stated_text(keys['change'])}"
            for name, keys in top.section("model").section("states").data.items()
        ],
        "Parameters": parameters,
        **{
            table.capitalize(): [
                line for name in top.section(table) for line in channel_lines(by_control[name], clock.unit)
            ]
            for table in ("controls", "decisions")
        },
        **{
            table.capitalize(): [f"{name} = {stated_text(value)}" for name, value in top.section(table).data.items()]
            for table in ("costs", "outcomes")
        },
        "Constraints": [f"{rule.name}: {rule.text}, {_WHEN[rule.kind]}" for rule in graph.constraints],
        **({"Maximise": [top.text("maximize")]} if problem.sign < 0 else {"Minimise": [objective]}),
    }
    blocks |= {"Uncertain": [f"{name}: {law}" for name, law in problem.uncertainty.items()]}
    blocks["Uncertain"] += [f"{name} drifts: {drift}" for name, drift in problem.drifts.items()]
    blocks |= {"Re-planning": _replanning(top)}
    blocks |= {"Labels": [f"{name}: {text}" for name, text in problem.labels.texts.items()]}
    named = (Block("assumptions", lines, name) for name, lines in blocks.items())
    return [Block("assumptions", heading), Block("assumptions", sources(stated), "Sources"), *named]


def flow_lines(top: Section) -> list[str]:
    """Each flow of a problem's document, as it is stated."""
    return [
        f"{flow.get('from', 'outside')} -> {flow.get('to', 'outside')}: {kind} {stated_text(flow[kind])}"
        + (f", at {stated_text(flow['at'])}" if "at" in flow else "")
        for flow in top.section("model").items("flows")
        for kind in (*FLOW_KINDS, *EVENT_KINDS)
        if kind in flow
    ]


def _replanning(top: Section) -> list[str]:
    stated = top.section("replan").data
    lines = [f"{key} = {stated_text(value)}" for key, value in stated.items() if key != "observed"]
    for series in observed_sections(top, "replan") if stated else ():
        keys = [f"{key} = {stated_text(value)}" for key, value in series.data.items() if key != "source"]
        lines.append(f"{series.key.removeprefix('replan.')}: {', '.join(keys)}")
    return lines


def _axis(population: Population, axis: Axis) -> str:
    noun = "age bands" if axis.name == AGE else f"labels of {axis.name}"
    told = list(axis.labels)
    if population.sizes is not None:
        told = [f"{label} {number(size)}" for label, size in zip(told, population.sizes_by(axis), strict=True)]
        noun = f"{number(population.sizes.sum())} people in {len(told)} {noun}"
    else:
        noun = f"{len(told)} {noun}"
    shown_ = told if len(told) <= MOST_LISTED or axis.name == AGE else [*told[:5], "...", told[-1]]
    return f"{noun}: {', '.join(shown_)}."


def _by(axes: Axes) -> str:
    return f" (by {listed(dict.fromkeys(axis.name for axis in axes))})" if axes else ""


def _is_timetable(stated: Document) -> bool:
    return "time" in stated or isinstance(stated.get("file"), PolicyTable)


def channel_lines(channels: Sequence[Channel], unit: str) -> list[str]:
    lines = [f"{channel.column}: {_channel(channel, unit)}" for channel in channels]
    is_long = len(lines) > MOST_LISTED and any(axis.name != AGE for axis in channels[0].axes)
    return [*lines[:3], f"and so on, to {lines[-1]}"] if is_long else lines


def stated_text(stated: object) -> str:
    return "a table" if isinstance(stated, dict) and "file" in stated else shown(stated).strip('"')


def _numbers(values: Array) -> str:
    if values.ndim > 1:
        return "a matrix"
    if values.size > 5 * MOST_LISTED:
        return f"{values.size:,} numbers, from {number(values.min())} to {number(values.max())}"
    return f"[{', '.join(map(number, values))}]" if values.ndim else number(float(values))


def parameter_text(problem: Definition, name: str) -> str:
    stated = problem.document["parameters"][name]
    if name in problem.parameters:
        by = _by(problem.axes[name]) if problem.population.groups else ""
        return _numbers(problem.parameters[name]) + by
    return "a table over time" if isinstance(stated, dict) and _is_timetable(stated) else stated_text(stated)


def _channel(channel: Channel, unit: str) -> str:
    """One control channel's bounds and shape, in words."""
    bounds = f"{channel.bounds.low:g} to {channel.bounds.high:g}"
    return f"{bounds}, normally {channel.normal:g}; {channel.shape.describe(unit)}"
