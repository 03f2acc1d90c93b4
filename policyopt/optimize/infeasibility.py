"""Explain why no policy keeps the constraints, and find the policy that violates them least."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import casadi as ca
import numpy as np

from policyopt.optimize.candidate import Candidate
from policyopt.optimize.verify import Solved, Verdict
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE, Constraint
from policyopt.problem.definition import Definition, define, minimising
from policyopt.problem.expressions.syntax import parse_chain
from policyopt.problem.expressions.values import Kind
from policyopt.simulation.run import Run, simulate
from policyopt.wording import listed, number

Solve = Callable[[Definition, list[Candidate]], Solved]
"""Finds a problem's best policy, with these among its starts."""
RECOVERY_ALLOWANCE = 1.002  # a recovery may take this many times as long, and go as far over, as the quickest


def violated_at_start(problem: Definition, baseline: Run) -> list[Constraint]:
    """The constraints that the initial state violates, whatever the controls do."""
    graph = problem.graph
    start = np.array([problem.begin])
    controls = graph.inputs[: len(problem.controls.channels), :]
    return [
        rule
        for rule in graph.constraints
        if rule.kind == Kind.PATH
        and not (graph.start_is_chosen or ca.depends_on(rule.excess, controls))
        and baseline.watch.at([rule.excess], start).max() > CONSTRAINT_TOLERANCE * baseline.margins[rule.name].scale
    ]


def quickest_recovery(problem: Definition, violated: list[Constraint], baseline: Run, solve: Solve) -> Solved:
    """The cheapest policy that gets within these constraints as soon as any can, and then stays within them."""
    document = problem.document
    excesses = {rule.name: _excess_text(rule) for rule in violated}
    kept = {name: text for name, text in document["constraints"].items() if name not in excesses}
    total = " + ".join(
        f"integral(sum(max({text}, 0))) / {baseline.margins[name].size or 1.0!r}" for name, text in excesses.items()
    )
    quickest = solve(define(minimising(document, total) | {"constraints": kept}), [])
    run = simulate(problem, quickest.found.policy)
    parameters = dict(document.get("parameters", {}))
    times = run.watch.moments
    for place, rule in enumerate(violated):
        excess = run.watch.at([rule.excess], times).max(axis=1)
        inside = np.flatnonzero(excess <= 0)
        if not len(inside):
            return Solved(replace(quickest.found, feasible=False), Verdict(run, 0.0), quickest.method)
        first = inside[0]
        back = float(np.interp(0, -excess[first - 1 : first + 1], times[first - 1 : first + 1]))
        until = problem.begin + (back - problem.begin) * RECOVERY_ALLOWANCE
        grace = {"time": [0, until, until], "value": [RECOVERY_ALLOWANCE * float(excess[:first].max())] * 2 + [0]}
        parameters[f"_grace_{place}"] = grace
        kept[rule.name] = f"{excesses[rule.name]} + {_size(rule, baseline)} <= _grace_{place} + {_size(rule, baseline)}"
    cheapest = solve(define(document | {"constraints": kept, "parameters": parameters}), [quickest.found])
    found = cheapest.found if cheapest.verified else quickest.found
    verdict = Verdict(simulate(problem, found.policy), cheapest.verdict.gap if cheapest.verified else 0.0)
    return Solved(replace(found, feasible=False), verdict, cheapest.method)


def _size(rule: Constraint, baseline: Run) -> str:
    return repr(baseline.margins[rule.name].size or 1.0)


def _excess_text(rule: Constraint) -> str:
    signs, sides = parse_chain(rule.text, "")
    pairs = list(pairwise(sides if signs[0] == "<=" else sides[::-1]))
    if rule.is_equality:
        pairs.append(pairs[0][::-1])
    gaps = [f"{low} - {high}" for low, high in pairs]
    return gaps[0] if len(gaps) == 1 else f"max({', '.join(gaps)})"


def explanation(problem: Definition, run: Run) -> str:
    """The reason for an infeasible result: which constraints the closest policy violates, and what to change."""
    violated = [rule for rule in problem.graph.constraints if not run.margins[rule.name].met]
    at_start = violated_at_start(problem, run)
    past = problem.graph.initial.past
    sentences, avoidable = [], []
    for rule in violated:
        margin = run.margins[rule.name]
        clock = problem.clock
        side = "under" if margin.sign > 0 else "over"
        if rule.is_equality:
            side = "at"
        limit = f"{rule.quantity_text} {side} {number(margin.bound)}{margin.where} ({rule.name})"
        if rule in at_start:
            recovery = _recovery_sentence(problem, rule, run)
            sentences.append(f"No policy can keep {limit}: the initial state already violates it. {recovery}")
        elif past and rule.name in past.margins and not past.margins[rule.name].met:
            when = clock.when(past.margins[rule.name].time or 0.0)
            sentences.append(f"No policy can keep {limit}: it was violated {when}, before this run starts.")
        else:
            when = "" if margin.time is None else f" {clock.when(margin.time)}"
            sentences.append(
                f"Found no policy that keeps {limit}: the closest one found reaches {number(margin.value)}{when}."
            )
            avoidable.append(rule)
    if not avoidable:
        return " ".join([*sentences, "Ease the limit, or change the initial state."])
    return " ".join([*sentences, *_ways_out(problem, avoidable, run)])


def _recovery_sentence(problem: Definition, rule: Constraint, run: Run) -> str:
    times = run.watch.moments
    excess = run.watch.at([rule.excess], times).max(axis=1)
    outside = np.flatnonzero(excess > CONSTRAINT_TOLERANCE * run.margins[rule.name].scale)
    if outside[-1] == len(times) - 1:
        return "No policy was found that gets back within the limit and stays there."
    when = problem.clock.when(times[outside[-1] + 1])
    return f"This policy gets back within the limit {when} and stays there. None was found that does so sooner."


def _ways_out(problem: Definition, violated: list[Constraint], run: Run) -> list[str]:
    graph = problem.graph
    controls = graph.inputs[: len(problem.controls.channels), :]
    if not ca.depends_on(graph.over_time(), controls):
        return ["No control has any effect on the model. Use a control in a flow, or ease the limit."]
    sentences = []
    tight = [name for name, margin in run.margins.items() if margin.margin < 10 * CONSTRAINT_TOLERANCE * margin.scale]
    if len(tight) > 1:
        sentences.append(f"The limits on {listed(tight)} may conflict, so easing one of them may be enough.")
    keys: dict[str, list[str]] = {}
    for channel in problem.controls.channels:
        free = channel.free
        found = [channel.shape.limiting_key()]
        if free:
            found += ["only" if free.relax_to is not None else "", "max_change" if free.max_change < np.inf else ""]
            found += ["initial" if free.initial is not None and free.tethered else ""]
        keys[channel.control] = [key for key in found if key]
    if few := [f"controls.{name}.changes" for name, own in keys.items() if "changes" in own]:
        sentences.append(f"Too few changes may be the cause: raise {listed(few)}.")
    rules = [f"controls.{name}.{key}" for name, own in keys.items() for key in own if key != "changes"]
    if rules:
        sentences.append(f"{listed(rules)} may restrict the policy too much.")
    return [*sentences, "Ease the limit or widen a control."]
