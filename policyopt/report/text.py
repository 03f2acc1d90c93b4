"""The printed answer: a verdict, a short table beside no intervention, the constraints, and the policy in words."""

from policyopt.problem.definition import Definition
from policyopt.problem.graph import Constraint
from policyopt.report.words import policy_in_words
from policyopt.simulation.answer import Answer
from policyopt.simulation.run import Run
from policyopt.wording import number


def answer_text(title: str, problem: Definition, answer: Answer) -> str:
    blocks = [[title, *_verdict(answer)], _table(problem, answer)]
    blocks.append([_constraint(problem, rule, answer) for rule in problem.graph.constraints])
    if words := policy_in_words(problem.controls, answer.run.policy, problem.clock):
        blocks.append(["The policy", *(f"  {line}" for line in words)])
    blocks.append(_sensitivities(problem, answer))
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
    starts, at_best = answer.method["starts"], answer.method["starts_at_best"]
    kind = "Locally optimal" if answer.status == "optimal" else "Feasible"
    line = (
        f"{kind}, and verified by the simulator. {at_best} of {starts} start{'s' * (starts > 1)} ended at this value."
    )
    return [line, *filter(None, [answer.reason])]


def _table(problem: Definition, answer: Answer) -> list[str]:
    def cells(run: Run) -> list[tuple[str, str]]:
        rows = [(f"Objective ({problem.minimize})", number(run.objective))] if problem.minimize else []
        if run.costs:
            rows.append(("Total cost", number(sum(run.costs.values()), problem.currency)))
        rows += [(f"  {name}", number(cost, problem.currency)) for name, cost in run.costs.items()]
        # A rounding error in a count that is large under no intervention is no news.
        shown = {
            name: value if abs(value) > 1e-6 * abs(answer.baseline.outcomes[name]) or abs(value) >= 0.5 else 0.0
            for name, value in run.outcomes.items()
        }
        return rows + [(name, number(value)) for name, value in shown.items()]

    ours, theirs = cells(answer.run), cells(answer.baseline)
    rows = [("", "This policy", "No intervention"), *((a, b, c) for (a, b), (_, c) in zip(ours, theirs, strict=True))]
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    return [f"{a:{widths[0]}}   {b:>{widths[1]}}   {c:>{widths[2]}}" for a, b, c in rows] if ours else []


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
