"""Present a front."""

import math
from typing import Any

import numpy as np

from policyopt.files.problems import Problem
from policyopt.problem.arrays import Array
from policyopt.problem.expressions.syntax import parse
from policyopt.report.blocks import Block
from policyopt.report.presentation import Choice, Presentation, drawing
from policyopt.studies.fronts.geometry import jumps
from policyopt.studies.fronts.tradeoff import Front
from policyopt.wording import number

STOPPED = "Stopped by Ctrl-C. The same command goes on from here."


def currency_of(problem: Problem, text: str) -> str:
    """An expression in the costs alone is taken to be money."""
    names, definition = parse(text, "").names(), problem._definition
    return definition.currency if names and names <= set(definition.graph.costs) else ""


def study_status(statuses: list[str], stopped: bool) -> dict[str, Any]:
    """That of the worst of a study's results."""
    order = ["failed", "infeasible", "feasible", "optimal", "simulated"]
    status = "interrupted" if stopped else min(statuses, key=order.index, default="failed")
    return {"status": status, "verified": status in ("feasible", "optimal")}


def present_front(front: Front, marks: dict[str, Array]) -> Presentation:
    """`marks` are the places of other policies, by name."""
    problem, plan, points = front.problem, front.plan, front.points
    names, units = (plan.x, plan.y), [currency_of(problem, text) for text in (plan.x, plan.y)]
    places, rates = np.reshape([point.place for point in points], (-1, 2)), np.array([point.rate for point in points])
    leaps = jumps(problem._definition.controls, [point.kept.policy for point in points], places, rates)
    priced = np.isfinite(rates)
    if len(points) > 1:  # where IPOPT gave no price, the slope through the neighbours stands in
        rates = np.where(priced, rates, -np.gradient(places[:, 1]) / np.gradient(places[:, 0]))
    marks = marks | ({"The problem's own optimum": np.array(front.own.place)} if front.own else {})
    statuses = [point.kept.summary["status"] for point in points]
    table: dict[str, Any] = dict(zip(names, places.T, strict=True)) | {
        "marginal_rate": rates,
        "rate_is_exact": priced,
        "jump_to_next": np.array(leaps, dtype=bool),
        "status": np.array(statuses),
        "result": np.array([point.kept.key for point in points]),
    }
    failures = [
        f"{'At the least ' + plan.y if limit is None else f'With {plan.x} at most {number(limit, units[0])}'}: {reason}"
        for limit, reason in front.failures.items()
    ]
    summary: dict[str, Any] = {
        "command": "tradeoff",
        "problem": problem.name,
        "title": f"{plan.y} against {plan.x}: {problem.title}",
    }
    summary |= study_status(statuses + ["failed"] * len(failures), front.stopped)
    warnings = {warning["code"]: warning for point in points for warning in point.kept.summary["warnings"]}
    summary |= {
        "x": plan.x,
        "y": plan.y,
        "points": len(points),
        "dropped": len(front.solved) - len(points),
        "failures": failures,
        "marks": {name: place.tolist() for name, place in marks.items()},
        "warnings": [
            warning | {"message": f"At some points; their results say which. At one of them: {warning['message']}"}
            for warning in warnings.values()
        ],
    }

    def told(place: Any) -> list[str]:
        return [number(value, unit) for value, unit in zip(place, units, strict=True)]

    rows = [["", *names, "Marginal rate", ""]]
    for index, (place, rate, leap) in enumerate(zip(places, rates, leaps, strict=True), start=1):
        rows.append(
            [str(index), *told(place), "" if math.isnan(rate) else number(float(f"{rate:.3g}")), "then a jump" * leap]
        )
    verdict = f"{len(points)} point{'s' * (len(points) != 1)}, each verified by the simulator."
    verdict += (
        f" {summary['dropped']} more {'was' if summary['dropped'] == 1 else 'were'} dominated, or the same as another."
        * bool(summary["dropped"])
    )
    notes = [f"The marginal rate is how much more {plan.y} each unit less of {plan.x} costs there."]
    notes += ["A jump is a change in the kind of strategy."] * any(leaps)
    blocks = [
        Block("answer", [verdict, *[STOPPED] * front.stopped, *failures]),
        Block("answer", notes * bool(points), rows=rows, left=(0, 4)),
        Block("answer", rows=[["Beside it", *names], *([name, *told(place)] for name, place in marks.items())]),
    ]
    lead = "No point of the front was found."
    if points:
        (x_least, y_most), (x_most, y_least), nothing = (
            told(places[0]),
            told(places[-1]),
            told(next(iter(marks.values()))),
        )
        lead = f"Bringing {plan.x} down from {x_most} to {x_least} takes {plan.y} up from {y_least} to {y_most}."
        lead = lead if len(points) > 1 else f"There is no trade-off here: one policy gives {x_least} and {y_least}."
        lead += f" With no intervention they are {nothing[0]} and {nothing[1]}."
    choices = [
        Choice(f"Point {index}: {plan.x} {x}, {plan.y} {y}", point.kept.summary["words"], point.kept.picture)
        for index, (point, (x, y)) in enumerate(zip(points, map(told, places), strict=True), start=1)
    ]
    draw = drawing("front", names, units, places, leaps, marks)
    return Presentation(problem, summary, {"front": table}, lead, blocks, draw, front.store, choices)
