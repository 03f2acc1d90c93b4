"""How good an optimum is, in words: the starts that agree, Pontryagin's condition, and what else would do."""

from policyopt.problem.definition import Definition
from policyopt.problem.section import stated_at
from policyopt.report.blocks import Block
from policyopt.report.totals import objective_in_words
from policyopt.report.words import policy_in_words
from policyopt.simulation.answer import Answer
from policyopt.wording import counted, listed

LEAST_SAVING = 0.01  # of the objective, for short changes to count as a gain
_WAYS_OUT = {"every": "--unset {key}", "changes": "a higher {key}, or --unset {key}", "shape": 'a {key} of "free"'}


def starts_sentence(answer: Answer) -> str:
    """A sentence on how widely the optimiser searched. Only independent starts count as agreement."""
    method = answer.method
    if "trials" in method:
        return f"It is the best found in {counted(method['trials'], 'trial')} by {method['sampler']}."
    if answer.continuous is not None:
        return "It is rounded from the continuous optimum, and then improved."
    independent = int(method["independent_starts" if "independent_starts" in method else "starts"])
    starts = counted(independent, "independent start")
    if method["starts_at_best"] and independent == 1:
        return "Only one starting point was tried."
    if method["starts_at_best"]:
        return f"{method['starts_at_best']} of {starts} ended at this value."
    if method["starts"] > independent:
        return f"It was found by varying the best of {starts}, none of which reached it alone."
    return f"It was refined from the best of {starts}."


def optimality_block(problem: Definition, answer: Answer) -> Block:
    """Whether another timing would do better, and which of the user's own settings stands in the way."""
    if line := _restriction(problem, answer):
        return Block("policy", [line])
    return Block("specialist", [line] if (line := _pontryagin(problem, answer)) else [])


def _restriction(problem: Definition, answer: Answer) -> str:
    if answer.held_back is None:
        return ""
    keys, objective = answer.held_back.keys, answer.held_back.objective
    share = (answer.run.objective - objective) / abs(answer.run.objective)
    ways = [_WAYS_OUT[key.rpartition(".")[2]].format(key=key) for key in keys]
    offsets = [key.removesuffix("every") + "offset" for key in keys if key.endswith(".every")]
    ways += [f"--unset {key}" for key in offsets if stated_at(problem.document, key) is not None]
    return (
        f"A policy with free timing does {share:.1%} better, at {objective_in_words(problem, objective)}, but "
        f"{listed(keys)} {'rules' if len(keys) == 1 else 'rule'} it out. To allow it, use {listed(ways)}."
    )


def _pontryagin(problem: Definition, answer: Answer) -> str:
    check = answer.pontryagin
    if check is None or not check.savings:
        return ""
    if check.saving < LEAST_SAVING and check.unchecked:
        names = list(dict.fromkeys(column.partition("[")[0] for column in check.unchecked))
        return f"Pontryagin's condition could not be checked for {listed(names)}. It holds for the other controls."
    if check.saving < LEAST_SAVING:
        return (
            "Pontryagin's condition holds: short changes to the controls, at any times, would together improve the "
            f"objective by less than {LEAST_SAVING:.0%}."
        )
    by_control = {
        name: sum(check.savings.get(channel.column, 0.0) for channel in channels)
        for name, channels in problem.controls.measures().items()
    }
    names = [name for name, saving in by_control.items() if saving >= check.saving / (2 * len(by_control))]
    return (
        f"Pontryagin's condition is not met: short changes to {listed(names)} would help, though the problem "
        "may not allow them. The plot of the switching function shows when."
    )


def alternatives_blocks(problem: Definition, answer: Answer) -> list[Block]:
    """Each optimum of another kind, in words."""
    blocks = []
    for name, other in answer.named_alternatives().items():
        extra = (other.run.objective - answer.run.objective) / (abs(answer.run.objective) or 1.0)
        heading = f"Another kind of policy comes to {objective_in_words(problem, other.run.objective)}"
        words = policy_in_words(problem.controls, other.run.policy, problem.clock)
        blocks.append(Block("policy", words, f"{heading}, {extra:.1%} worse ({name}.csv)"))
    return blocks
