"""The printed answer: a verdict, a short table beside no intervention, the constraints, and the policy in words."""

from typing import Any

from policyopt.problem.definition import Definition
from policyopt.problem.graph import Constraint
from policyopt.report.blocks import Block
from policyopt.report.words import policy_in_words
from policyopt.simulation.answer import Answer
from policyopt.simulation.run import Run
from policyopt.wording import number


def answer_blocks(problem: Definition, answer: Answer) -> list[Block]:
    return [
        Block("answer", _verdict(answer)),
        _table(problem, answer),
        Block("prices", [_constraint(problem, rule, answer) for rule in problem.graph.constraints]),
        Block("costs", _simplicity(problem, answer)),
        policy_block(problem, answer.run),
        Block("prices", _sensitivities(problem, answer), "What 1% more of a parameter does to the objective"),
    ]


def plain_answer(problem: Definition, answer: Answer) -> str:
    """The answer in a sentence or two, beside no intervention."""
    run, baseline, unit = answer.run, answer.baseline, objective_currency(problem)
    if answer.status == "infeasible":
        return "No policy was found that keeps within the limits. The one below comes nearest."
    subject, sentences = "The best policy found" if answer.verified else "This policy", []
    if run.costs or problem.minimize:
        ours, theirs = number(run.objective, unit), number(baseline.objective, unit)
        does = f"brings {problem.minimize} to" if problem.minimize else "costs"
        sentences.append(f"{subject} {does} {ours}, against {theirs} with no intervention.")
    for name in [name for name in run.outcomes if name != problem.minimize][:1]:
        ours, theirs = number(run.outcomes[name]), number(baseline.outcomes[name])
        sentences.append(
            f"Under it, {name.replace('_', ' ')} come{'s' * (name[-1] != 's')} to {ours}, against {theirs}."
        )
    if mended := [name for name, margin in run.margins.items() if margin.met and not baseline.margins[name].met]:
        sentences.append(
            f"It keeps within the limit{'s' * (len(mended) > 1)} on {' and '.join(mended)}, as doing nothing does not."
        )
    return " ".join(sentences) or "The problem states no costs or outcomes, so there is only its course to show."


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


def policy_block(problem: Definition, run: Run) -> Block:
    return Block("policy", policy_in_words(problem.controls, run.policy, problem.clock), "The policy")


def total_rows(
    problem: Definition, objective: Any, costs: dict[str, Any], outcomes: dict[str, Any]
) -> list[tuple[str, Any, str]]:
    """The label, value and currency of each row of a table of totals."""
    rows = [(f"Objective ({problem.minimize})", objective, "")] if problem.minimize else []
    if costs:
        rows.append(("Total cost", sum(costs.values()), problem.currency))
    rows += [(f"  {name}", cost, problem.currency) for name, cost in costs.items()]
    return rows + [(name, value, "") for name, value in outcomes.items()]


def _table(problem: Definition, answer: Answer) -> Block:
    run, baseline = answer.run, answer.baseline
    # A rounding error in a count that is large under no intervention is no news.
    shown = {
        name: value if abs(value) > 1e-6 * abs(baseline.outcomes[name]) or abs(value) >= 0.5 else 0.0
        for name, value in run.outcomes.items()
    }
    ours = total_rows(problem, run.objective, run.costs, shown)
    theirs = total_rows(problem, baseline.objective, baseline.costs, baseline.outcomes)
    rows = [[label, number(a, unit), number(b, unit)] for (label, a, unit), (_, b, _) in zip(ours, theirs, strict=True)]
    return Block("answer", rows=[["", "This policy", "No intervention"], *rows])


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
    return [listed] if greatest else []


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
