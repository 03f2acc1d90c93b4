"""What `check` prints: a problem as it was understood."""

from pathlib import Path

import numpy as np

from policyopt.epidemics import MODELS
from policyopt.files.problems import Problem
from policyopt.files.sources import with_tables
from policyopt.optimize.forms import form_of
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.problem.expressions.values import Kind
from policyopt.problem.section import Section, shown
from policyopt.report.blocks import Block
from policyopt.report.series import series_block
from policyopt.report.tables import table_blocks
from policyopt.tables.bundled import bundled
from policyopt.tables.catalogue import titles
from policyopt.wording import number

_WHEN = {Kind.PATH: "at all times", Kind.DAILY: "at the end of each day", Kind.TOTAL: "for the whole run"}


def problem_text(problem: Problem) -> str:
    """The whole text of `check`, but for its warnings."""
    definition = problem._definition
    first, *rest = assumptions(problem)
    blocks = [first, *table_blocks(problem), series_block(definition), *rest]
    states = definition.graph.states
    size = f"{states.size - states.width:,} states and {definition.controls.size:,} decisions"
    if definition.controls.size:
        closing = f"{size}, for the {form_of(definition)} form."
    else:
        closing = f"{size}: there is nothing to choose."
    return f"{problem.title}\n" + "\n\n".join([*(str(block) for block in blocks if block), closing])


def sources(problem: Problem) -> list[str]:
    """The lines that say where the model, the prices and the tables come from."""
    statement = problem._statement
    credits = titles("data")
    lines = []
    if statement.model_name:
        lines.append(f"The model: {MODELS[statement.model_name].title}")
    for layer, what in ((statement.prices, "The prices: "), (statement.stated, "")):
        lines += [f"{what}{text}" for text in layer.document.get("sources", [])]

    def note(table: object, key: str) -> object:
        if origin := getattr(table, "source", ""):
            path = Path(origin)
            lines.append(f"{key}: {credits[path.stem] if path == bundled('data').get(path.stem) else path.name}")
        return table

    with_tables(problem._definition.document, note)
    return lines


def assumptions(stated: Problem) -> list[Block]:
    """The problem's statement in blocks, for `check` and for a result's page. The first is a summary."""
    problem = stated._definition
    top = Section(problem.document)
    graph = problem.graph
    states = graph.states
    clock = problem.clock
    bands = problem.population.bands
    dates = "" if clock.start is None else f", from {clock.start} to {clock.date(problem.horizon)}"
    heading = [f"Runs for {problem.horizon:g} {clock.unit}s{dates}."]
    if bands and problem.population.sizes is not None:
        sizes = ", ".join(f"{band} {number(size)}" for band, size in zip(bands, problem.population.sizes, strict=True))
        heading.append(f"{number(problem.population.sizes.sum())} people in {len(bands)} age bands: {sizes}.")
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
    flows = [
        f"{flow.get('from', 'outside')} -> {flow.get('to', 'outside')}: {kind} {_text(flow[kind])}"
        for flow in top.section("model").items("flows")
        for kind in ("rate", "total", "delay")
        if kind in flow
    ]
    parameters = [
        f"{name} = {_parameter(problem, name)}{' (not used)' if name in problem.unused else ''}"
        for name in top.section("parameters")
    ]
    objective = problem.minimize or " + ".join(graph.costs) or "nothing is stated, so the problem can only be simulated"
    blocks = {
        "Compartments at the start": compartments,
        "Flows": flows,
        "Parameters": parameters,
        "Controls": [f"{channel.column}: {_channel(channel, clock.unit)}" for channel in problem.controls.channels],
        **{
            table.capitalize(): [f"{name} = {_text(value)}" for name, value in top.section(table).data.items()]
            for table in ("costs", "outcomes")
        },
        "Constraints": [f"{rule.name}: {rule.text}, {_WHEN[rule.kind]}" for rule in graph.constraints],
        "Minimise": [objective],
    }
    blocks |= {"Uncertain": [f"{name}: {law}" for name, law in problem.uncertainty.items()]}
    named = (Block("assumptions", lines, name) for name, lines in blocks.items())
    return [Block("assumptions", heading), Block("assumptions", sources(stated), "Sources"), *named]


def _text(stated: object) -> str:
    return shown(stated).strip('"')


def _numbers(values: Array) -> str:
    if values.ndim > 1:
        return "a matrix"
    return f"[{', '.join(map(number, values))}]" if values.ndim else number(float(values))


def _parameter(problem: Definition, name: str) -> str:
    stated = problem.document["parameters"][name]
    if name in problem.parameters:
        return _numbers(problem.parameters[name])
    return "a table over time" if isinstance(stated, dict) and "solves" not in stated else _text(stated)


def _channel(channel: Channel, unit: str) -> str:
    """One control channel's bounds and shape, in words."""
    bounds = f"{channel.bounds.low:g} to {channel.bounds.high:g}"
    return f"{bounds}, normally {channel.normal:g}; {channel.shape.describe(unit)}"
