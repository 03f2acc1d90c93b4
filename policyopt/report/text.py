"""The printed answer: a verdict, a short table beside no intervention, the constraints, and the policy in words."""

from collections.abc import Collection
from typing import Any

from policyopt.problem.definition import Definition
from policyopt.problem.graph import Constraint
from policyopt.report.words import policy_in_words
from policyopt.simulation.answer import Answer
from policyopt.simulation.run import Run
from policyopt.wording import number


def answer_text(title: str, problem: Definition, answer: Answer) -> str:
    blocks = [[title, *_verdict(answer)], _table(problem, answer)]
    blocks.append([_constraint(problem, rule, answer) for rule in problem.graph.constraints])
    blocks += [_simplicity(problem, answer), policy_block(problem, answer.run), _sensitivities(problem, answer)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def objective_currency(problem: Definition) -> str:
    """An objective other than the sum of the costs may not be money."""
    return "" if problem.minimize else problem.currency


def _verdict(answer: Answer) -> list[str]:
    if answer.status == "simulated":
        broken = [name for name, margin in answer.run.margins.items() if not margin.met]
        return [f"Simulated. This policy breaks {' and '.join(broken)}." if broken else "Simulated."]
    if not answer.verified:
        return [f"{answer.status.capitalize()}: not a verified answer. {answer.reason}"]
    kind = "Locally optimal" if answer.status == "optimal" else "Feasible"
    return [f"{kind}, and verified by the simulator. {starts_sentence(answer)}", *filter(None, [answer.reason])]


def starts_sentence(answer: Answer) -> str:
    method = answer.method
    if "trials" in method:
        return f"It is the best found from {method['trials']:,} trials by {method['sampler']}."
    if answer.continuous is not None:
        return "It is rounded from the continuous optimum, and then improved."
    return f"{method['starts_at_best']} of {method['starts']} start{'s' * (method['starts'] > 1)} ended at this value."


def policy_block(problem: Definition, run: Run) -> list[str]:
    words = policy_in_words(problem.controls, run.policy, problem.clock)
    return ["The policy", *(f"  {line}" for line in words)] if words else []


def total_rows(
    problem: Definition, objective: Any, costs: dict[str, Any], outcomes: dict[str, Any]
) -> list[tuple[str, Any, str]]:
    """The label, value and currency of each row of a table of totals."""
    rows = [(f"Objective ({problem.minimize})", objective, "")] if problem.minimize else []
    if costs:
        rows.append(("Total cost", sum(costs.values()), problem.currency))
    rows += [(f"  {name}", cost, problem.currency) for name, cost in costs.items()]
    return rows + [(name, value, "") for name, value in outcomes.items()]


def aligned(rows: list[list[str]], left: Collection[int] = (0,)) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "   ".join(cell.ljust(widths[k]) if k in left else cell.rjust(widths[k]) for k, cell in enumerate(row)).rstrip()
        for row in rows
    ]


def _table(problem: Definition, answer: Answer) -> list[str]:
    run, baseline = answer.run, answer.baseline
    # A rounding error in a count that is large under no intervention is no news.
    shown = {
        name: value if abs(value) > 1e-6 * abs(baseline.outcomes[name]) or abs(value) >= 0.5 else 0.0
        for name, value in run.outcomes.items()
    }
    ours = total_rows(problem, run.objective, run.costs, shown)
    theirs = total_rows(problem, baseline.objective, baseline.costs, baseline.outcomes)
    rows = [[label, number(a, unit), number(b, unit)] for (label, a, unit), (_, b, _) in zip(ours, theirs, strict=True)]
    return aligned([["", "This policy", "No intervention"], *rows]) if rows else []


def _simplicity(problem: Definition, answer: Answer) -> list[str]:
    if answer.continuous is None or not answer.verified:
        return []
    extra, currency = answer.run.objective - answer.continuous, objective_currency(problem)
    share = f" ({extra / answer.continuous:.1%})" if answer.continuous > 0 else ""
    return [
        f"The simplicity of tiers costs {number(extra, currency)}{share}: with any level between them allowed at each "
        f"review, the optimum is {number(answer.continuous, currency)}."
    ]


def _sensitivities(problem: Definition, answer: Answer) -> list[str]:
    """The few parameters that matter most. All the bands of one rise together."""
    shares, objective = {}, abs(answer.run.objective)
    for name, value in problem.parameters.items():
        labels = problem.population.columns(name) if value.size > 1 else [name]
        if objective and value.ndim < 2 and all(label in answer.sensitivities for label in labels):
            shares[name] = float(value.ravel() @ [answer.sensitivities[label] for label in labels]) / objective
    greatest = sorted((name for name in shares if abs(shares[name]) >= 0.005), key=lambda name: -abs(shares[name]))[:5]
    listed = ", ".join(f"{name} {shares[name]:+.2f}%" for name in greatest)
    return ["What 1% more of a parameter does to the objective", f"  {listed}"] if greatest else []


def _constraint(problem: Definition, rule: Constraint, answer: Answer) -> str:
    margin, price = answer.run.margins[rule.name], answer.prices.get(rule.name)
    when = "" if margin.time is None else f" {problem.clock.when(margin.time)}"
    line = (
        f"{rule.name} ({rule.text}) is {'met' if margin.met else 'broken'}: "
        f"{number(margin.value)} against {number(margin.bound)}{when}."
    )
    if price is None:
        return line
    if price * margin.scale <= 1e-6 * abs(answer.run.objective):
        return f"{line} Easing it would save nothing."
    return f"{line} Easing it saves {number(float(f'{price:.3g}'), objective_currency(problem))} a unit."
