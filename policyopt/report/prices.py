"""Shadow prices and sensitivities in words."""

import math

from policyopt.problem.axes import AGE, for_each
from policyopt.problem.constraints import Constraint
from policyopt.problem.definition import Definition
from policyopt.report.blocks import Block
from policyopt.report.totals import objective_aim, objective_currency
from policyopt.simulation.answer import Answer
from policyopt.wording import listed, number, rough

STEP = 0.005
"""A price is quoted for the power of ten nearest to this share of the bound."""
MOST_SAVED = 0.1  # the share of the objective beyond which a price, which is a derivative, is not extrapolated
NEGLIGIBLE_PRICE, NEGLIGIBLE_ELASTICITY = 1e-6, 0.005
MOST_PARAMETERS = 5


def constraint_in_words(problem: Definition, rule: Constraint, answer: Answer) -> str:
    """Whether a constraint is met, where it has the least room, and what easing it would save."""
    margin = answer.run.margins[rule.name]
    when = "" if margin.time is None else f" {problem.clock.when(margin.time)}"
    state = "met" if margin.met else "broken"
    figures = (
        f"{number(margin.value)} against {'a target' if rule.is_equality else 'a limit'} of {number(margin.bound)}"
    )
    line = f"{problem.labels(rule.name)} ({rule.text}) is {state}: {figures}{margin.where}{when}."
    if rule.name in answer.prices:
        return f"{line} {_price_in_words(problem, rule, answer)}"
    if answer.status == "optimal" and margin.margin <= STEP * margin.scale:
        return f"{line} What easing it would {_verb(problem)} could not be computed reliably, and is withheld."
    return line


def _verb(problem: Definition) -> str:
    return "gain" if objective_aim(problem).gain else "save"


def _price_in_words(problem: Definition, rule: Constraint, answer: Answer) -> str:
    price = answer.prices[rule.name]
    scale = answer.run.margins[rule.name].scale or 1.0
    objective = abs(answer.run.objective)
    if abs(price) * scale <= NEGLIGIBLE_PRICE * objective:
        return f"Easing it would {_verb(problem)} nothing."
    rises = price > 0 if rule.is_equality else answer.run.margins[rule.name].sign > 0
    price = abs(price)

    step = 10.0 ** round(math.log10(STEP * scale))
    if objective and price * step > MOST_SAVED * objective:
        step = 10.0 ** math.floor(math.log10(MOST_SAVED * objective / price))
    aim = objective_aim(problem)
    amount = rough(price * step, objective_currency(problem))
    what = "value of" if rule.is_equality else "limit on"
    easing = f"{'Raising' if rises else 'Lowering'} the {what} {problem.labels(rule.quantity_text)} by {number(step)}"
    if len(rule.sides) > 1 and not rule.is_equality:
        easing = f"Widening both limits on {problem.labels(rule.quantity_text)} by {number(step)}"
    if any(axis.name != AGE for axis in rule.axes):
        easing += f", {for_each(rule.axes)},"
    return f"{easing} would {'raise' if aim.gain else 'lower'} {aim.text} by about {amount}."


def sensitivities_block(problem: Definition, answer: Answer) -> Block:
    """The elasticities of the few parameters that matter most. All the bands of one rise together."""
    aim = objective_aim(problem)
    objective = abs(answer.run.objective)
    elasticities = {}
    lacking = []
    for name, value in problem.parameters.items():
        if value.ndim > 1 or not objective:
            continue
        labels = problem.parameter_columns(name)
        if all(label in answer.sensitivities or label in answer.slight for label in labels):
            change = float(value.ravel() @ [answer.sensitivities.get(label, 0.0) for label in labels])
            elasticities[name] = aim.sign * change / objective
        else:
            lacking.append(name)
    ranked = sorted(elasticities, key=lambda name: -abs(elasticities[name]))[:MOST_PARAMETERS]
    ranked = [name for name in ranked if abs(elasticities[name]) >= NEGLIGIBLE_ELASTICITY]
    told = [f"{problem.labels(name)} {elasticities[name]:+.2f}%" for name in ranked]
    lines = [", ".join(told)] if told else []
    if told and lacking:
        lines.append(f"There is no figure for {listed(lacking)}, which may matter too.")
    return Block("prices", lines, f"How {aim.text} changes if a parameter is 1% higher")
