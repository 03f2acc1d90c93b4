"""Describe a problem's full form as plain data, from which `pyomo_model` builds a Pyomo model."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.forms import check_full_form, form_of
from policyopt.optimize.full.linear import Linear
from policyopt.optimize.full.nlp import Block, Rows, Variables
from policyopt.optimize.full.solver import LAST_ACCURACY, FullSolver, first_draft
from policyopt.optimize.full.statement import Statement
from policyopt.optimize.full.transcription import Accuracy, Transcription
from policyopt.optimize.optimiser import Optimiser, usual_runs
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.solve import checked_baseline
from policyopt.optimize.tiers.solver import has_tiers
from policyopt.problem.arrays import Array
from policyopt.problem.axes import column_names
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.replay import instructions
from policyopt.progress import Progress
from policyopt.simulation.run import simulate

MAX_OPERATIONS = 30_000_000
"""Pyomo keeps an object for each, at about a hundred bytes."""
_OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def describe(problem: Definition, seed: int, progress: Progress) -> dict[str, Any]:
    """The contents of an export's `model.json`.

    A small problem is solved first, since only that shows which mesh and which switches it needs. A large one gets a
    coarser mesh, fitted to the run with no intervention.
    """
    check_full_form(problem, "")
    if has_tiers(problem.controls):
        raise InputError('tiers cannot be exported; give the control the shape "free", with between = "constant"')
    baseline = checked_baseline(problem)
    usual = usual_runs(problem, baseline)
    statement = Statement(problem, usual, every_state=True)
    if form_of(problem) == "full":
        solver = FullSolver(Statement(problem, usual), progress)
        solver.solve(Optimiser(problem, baseline, seed, progress).starting_policies()[0].found)
        draft = replace(solver.draft, frozen=True)
        accuracy = replace(LAST_ACCURACY, smoothing=1e-4)
        run = simulate(problem, draft.found.policy, TOLERANCES.rough_simulation)
    else:
        found = Candidate.at(problem.controls, problem.controls.at_rest())
        accuracy = Accuracy(1e-2, 1e-3)
        run = simulate(problem, found.policy, TOLERANCES.rough_simulation)
        draft = first_draft(statement, found, run, 128, accuracy)
    progress("describing the program")
    program = Transcription(statement, draft, run, accuracy, charge=None)
    nlp = program.nlp
    readings = _readings(program)
    operations = sum(len(block.known) * block.function.n_instructions() for block in nlp.blocks)
    if operations > MAX_OPERATIONS:
        raise InputError(
            f"an export may have at most {MAX_OPERATIONS:,} operations; this needs {operations:,}. Shorten the horizon"
        )
    variables = [
        {"name": group.name, "columns": group.columns.tolist(), "start": nlp.start[group.columns].tolist()}
        | _bounds(group)
        for group in nlp.variables
        if len(group.columns)
    ]
    return {
        "format": 1,
        "title": problem.title or "policyopt",
        "variables": variables,
        "blocks": [_block(block) for block in nlp.blocks],
        "rows": [
            {"name": rows.name, "forms": _terms(rows.forms)} | _bounds(rows) for rows in nlp.rows if len(rows.forms)
        ],
        "objective": _terms(program.objective * problem.sign)[0],
        **({"maximize": True} if problem.sign < 0 else {}),
        "time": _terms(program.times),
        **readings,
    }


def _readings(program: Transcription) -> dict[str, Any]:
    """The compartments, controls, costs and outcomes, in the user's units."""
    problem, graph, nlp = program.statement.problem, program.statement.graph, program.nlp
    points = np.arange(len(program.places))
    moment, inputs = program.moments(points, np.maximum(points - 1, 0) // 3)
    names = [label for name in graph.states.names for label in column_names(name, graph.states.axes_of(name))]
    members = graph.at_moment([graph.states.total(name) for name in graph.states.names])(*moment, 0)
    states = nlp.apply(ca.vertsplit(members), inputs, len(points))
    _, levels = inputs[1]
    controls = {name: levels[k :: graph.inputs.numel()] for k, name in enumerate(problem.controls.columns)}
    readings = {"state": dict(zip(names, states, strict=True)), "control": controls}
    described = {kind: {name: _terms(forms) for name, forms in table.items()} for kind, table in readings.items()}

    symbols = ca.SX.sym("r", len(graph.reductions))
    missing = [item.symbol for index, item in enumerate(graph.reductions) if index not in program.reductions]
    for kind, table in (("cost", graph.costs), ("outcome", graph.outcomes)):
        described[kind] = {}
        for name, total in table.items():
            if not any(ca.depends_on(total, symbol) for symbol in missing):  # an unused peak has no variable
                value = nlp.apply([graph.of_totals([total])(symbols, 0)], [(symbols, program.all_reductions())], 1)[0]
                described[kind][name] = _terms(value)[0]
    return described


def _block(block: Block) -> dict[str, Any]:
    count = len(block.known)
    varying = _terms(block.varying)
    width = len(varying) // count
    return {
        "instructions": [(_OPERATIONS[op], reads, writes) for op, reads, writes in instructions(block.function)],
        "applications": [
            (varying[k * width : (k + 1) * width], block.known[k].tolist(), outputs)
            for k, outputs in enumerate(block.columns.reshape(count, -1).tolist())
        ],
    }


def _terms(forms: Linear) -> list[Any]:
    """Each row as pairs of a column and its weight."""
    pairs = list(zip(forms.matrix.indices.tolist(), forms.matrix.data.tolist(), strict=True))
    return [[pair for pair in pairs[begin:end] if pair[1]] for begin, end in pairwise(forms.matrix.indptr)]


def _bounds(group: Variables | Rows) -> dict[str, list[float | None]]:
    def finite(bounds: Array) -> list[float | None]:
        return [bound if np.isfinite(bound) else None for bound in bounds.tolist()]

    return {"lower": finite(group.lower), "upper": finite(group.upper)}
