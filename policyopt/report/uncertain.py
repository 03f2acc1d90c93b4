"""Present a stress test, and a policy for many scenarios."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from policyopt.files.problems import Problem
from policyopt.optimize.condensed.scenarios import tail_mean
from policyopt.report import spread
from policyopt.report.blocks import Block
from policyopt.report.presentation import Presentation, drawing, present_answer
from policyopt.report.text import objective_currency, policy_block
from policyopt.simulation.answer import Answer
from policyopt.studies.uncertain.robust import RISKS, Robust
from policyopt.studies.uncertain.stress import Stress, influences
from policyopt.wording import number, percent

MEASURES = {"mean": "the mean", "cvar": "the mean of the worst tenth", "worst": "the worst"}


def present_stress(problem: Problem, answer: Answer, stress: Stress) -> Presentation:
    """The summary's figures are means over the samples. `answer` is that of the stated parameters."""
    plain, definition, count = present_answer("stress", problem, answer), problem._definition, len(stress.worlds)
    columns = spread.columns_of(stress.totals)
    varied = {name: values for name, values in columns.items() if np.ptp(values) > 1e-9 * np.abs(values).max()}
    found = {name: influences(stress.worlds, values) for name, values in varied.items()}
    influence = {name: dict(zip(stress.names, shares.tolist(), strict=True)) for name, (shares, _) in found.items()}
    summary = spread.spread_summary(plain.summary, stress.totals, stress.broken, "as_stated") | {
        "warnings": [*plain.summary["warnings"], *map(asdict, stress.warnings)],
        "method": {"name": "stress", "samples": count, "spot_check_gap": stress.gap},
        "influence": influence,
    }
    tables = plain.tables | {
        "samples": _samples(stress),
        "bands": spread.bands_table(definition, stress.times, stress.bands),
    }
    chances = spread.chances_broken(definition, stress.broken, "samples")
    rows = [
        [name, *(f"{share:.0%} ({'rises' if way > 0 else 'falls'})" for share, way in zip(*found[name], strict=True))]
        for name in found
        if not name.startswith("costs.")
    ]
    blocks = [
        Block("answer", [f"Simulated under {count:,} quasi-random samples of {', '.join(stress.names)}."]),
        spread.spread_table(definition, stress.totals, {"As stated": answer.run}),
        Block("prices", chances),
        Block(
            "more",
            heading="The share of the variance that each parameter explains alone",
            rows=[["", *stress.names], *rows],
        ),
        policy_block(definition, answer.run),
    ]
    lead = " ".join([spread.spread_lead(definition, stress.totals, answer.baseline, "samples"), *chances])
    return Presentation(
        problem, summary, tables, lead, blocks, drawing("stress", definition, answer, stress, influence)
    )


def _samples(stress: Stress) -> dict[str, Any]:
    return dict(zip(stress.names, stress.worlds.T, strict=True)) | spread.columns_of(stress.totals)


def present_robust(problem: Problem, robust: Robust) -> Presentation:
    plain, definition, plan = present_answer("solve", problem, robust.answer), problem._definition, robust.plan
    currency, tables = objective_currency(definition), plain.tables | {"scenarios": robust.scenarios}
    held = f"{int(robust.scenarios['enforced'].sum())} of {len(robust.scenarios['enforced'])}"
    about = (
        f"It minimises {MEASURES[plan.risk]} over {plan.scenarios} scenarios: "
        f"{number(robust.answer.run.objective, currency)}. The costs and outcomes are means over them."
        + f" The constraints are held in {held}."
        * bool(definition.graph.constraints)
    )
    verdict, *blocks = plain.blocks
    blocks = [replace(verdict, lines=[*verdict.lines, about]), *blocks]
    if not robust.fresh:
        return replace(plain, tables=tables, blocks=blocks)
    fresh = {name: _judged(stress) for name, stress in robust.fresh.items()}
    ours, theirs, stress = fresh["robust"], fresh["nominal"], robust.fresh["robust"]
    rows = [["", "This policy", "Optimum as stated"]]
    rows += [
        [f"Objective: {MEASURES[key]}", *(number(one[key], currency) for one in (ours, theirs))]
        for key in dict.fromkeys(["mean", plan.risk])
    ]
    rows += [
        [f"{name} is broken in", *(percent(one["chance_broken"][name]) for one in (ours, theirs))]
        for name in stress.broken
    ]
    extra = ours["mean"] - theirs["mean"]
    cost = f"On average, this safety {'costs' if extra >= 0 else 'saves'} {number(abs(extra), currency)}"
    cost += f" ({abs(extra / theirs['mean']):.1%})." if theirs["mean"] else "."
    blocks.insert(2, Block("answer", [cost], f"On {len(stress.worlds):,} fresh samples", rows))
    lead = plain.lead
    if stress.broken:
        lead += f" It keeps within the limits in {percent(ours['chance_held'])} of fresh samples, and the policy"
        lead += f" that is best for the stated parameters in {percent(theirs['chance_held'])}. {cost}"
    summary = plain.summary | {
        "fresh": fresh | {"samples": len(stress.worlds), "cost_of_safety": extra},
        "chance": plan.chance,
    }
    tables |= {"samples": _samples(stress), "bands": spread.bands_table(definition, stress.times, stress.bands)}
    return Presentation(problem, summary, tables, lead, blocks, drawing("robust", definition, robust))


def _judged(stress: Stress) -> dict[str, Any]:
    objectives = stress.totals["objective"]["objective"][:, None]
    found: dict[str, Any] = {name: float(tail_mean(objectives, share)[0][0]) for name, share in RISKS.items()}
    chances = {name: float(broken.mean()) for name, broken in stress.broken.items()}
    return found | {"chance_held": float(stress.held.mean()), "chance_broken": chances}
