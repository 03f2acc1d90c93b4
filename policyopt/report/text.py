"""The printed answer: a verdict, a short table beside no intervention, the constraints, and the policy in words."""

from collections import Counter
from dataclasses import replace

from policyopt.problem.definition import Definition
from policyopt.report.blocks import Block
from policyopt.report.optimality import alternatives_blocks, optimality_block, starts_sentence
from policyopt.report.prices import constraint_in_words, sensitivities_block
from policyopt.report.totals import Total, objective_aim, objective_currency, objective_in_words, total_rows, totals_of
from policyopt.report.words import policy_in_words
from policyopt.simulation.answer import Answer
from policyopt.simulation.run import Run
from policyopt.studies.caveats import Caveats
from policyopt.wording import NO_INTERVENTION, listed, number

MOST_LABELS, FEW_LABELS = 20, 3  # of one outcome
LOCALLY_OPTIMAL = '"Locally optimal": no small change to the policy does better, though a very different one might.'
FEASIBLE = '"Feasible": the policy keeps within the limits, but a better one may lie close by.'
VERIFIED = (
    '"Verified": a separate simulator gets the same figures and finds every limit kept, to 0.1%. That checks the '
    "calculation, and not the model or its prices."
)
UNFINISHED = "The epidemic is not over at the horizon, and what comes after is not counted."


def verdict_block(answer: Answer) -> Block:
    """The status in a sentence, and what its words mean."""
    if answer.status == "simulated":
        broken = Caveats.of_run(answer.run, ()).broken
        violation = f" {as_subject(policy_name(answer))} breaks {listed(broken)}." if broken else ""
        return Block("answer", [f"Simulated.{violation}"])
    if not answer.verified:
        return Block("answer", [f"{answer.status.capitalize()}: not a verified answer. {answer.reason}"])
    kind, meaning = ("Locally optimal", LOCALLY_OPTIMAL) if answer.status == "optimal" else ("Feasible", FEASIBLE)
    verdict = f"{kind}, and verified by the simulator. {starts_sentence(answer)}"
    return Block("answer", [line for line in (verdict, answer.reason, meaning, VERIFIED) if line])


def detail_blocks(problem: Definition, answer: Answer) -> list[Block]:
    """What follows the table of totals: the constraints, the policy in words and the sensitivities."""
    return [
        Block("prices", [constraint_in_words(problem, rule, answer) for rule in problem.graph.constraints]),
        Block("costs", _simplicity(problem, answer)),
        policy_block(problem, answer.run),
        optimality_block(problem, answer),
        *alternatives_blocks(problem, answer),
        sensitivities_block(problem, answer),
    ]


def policy_name(answer: Answer) -> str:
    """What the answer's policy is called in headings and legends."""
    return NO_INTERVENTION if answer.run is answer.baseline else "This policy"


def in_a_sentence(name: str) -> str:
    """A policy's name within a sentence. "No intervention breaks the limit" would seem to say that none does."""
    return "doing nothing" if name == NO_INTERVENTION else name


def as_subject(name: str) -> str:
    """The same at the start of a sentence. A name that the user chose keeps its case."""
    return "Doing nothing" if name == NO_INTERVENTION else name


def headline(problem: Definition, answer: Answer) -> list[str]:
    """The answer in a few sentences: its figures beside no intervention, and how it stands with the limits."""
    if answer.status == "infeasible":
        return ["No policy was found that keeps within the limits. The one below comes nearest."]
    run = answer.run
    caveats = Caveats.of_run(answer.run, answer.warnings)
    sentences = figures_in_words(problem, answer)
    mended = [name for name, margin in run.margins.items() if margin.met and not answer.baseline.margins[name].met]
    if caveats.broken:
        sentences.append(f"It breaks the limit on {listed(map(problem.labels, caveats.broken))}.")
    elif mended:
        sentences.append(
            f"It keeps within the limit on {listed(map(problem.labels, mended))}, which doing nothing would break."
        )
    if caveats.postponed:
        sentences.append(UNFINISHED)
    return sentences


def figures_in_words(problem: Definition, answer: Answer) -> list[str]:
    """The objective and the first other outcome, each beside no intervention."""
    run = answer.run
    baseline = answer.baseline
    aim = objective_aim(problem)
    subject = "The best policy found" if answer.verified else as_subject(policy_name(answer))
    sentences = []
    if run.costs or problem.minimize:
        does = f"brings {aim.text} to" if problem.minimize else "costs"
        theirs = objective_in_words(problem, baseline.objective)
        same = run is baseline or (answer.ended and theirs == objective_in_words(problem, run.objective))
        against = "" if same else f", against {theirs} with no intervention"
        sentences.append(f"{subject} {does} {objective_in_words(problem, run.objective)}{against}.")
    if name := next((name for name in run.outcomes if name != aim.text), None):
        under = "Under it" if sentences else f"Under {subject.lower()}"
        if run is baseline and not (sentences or answer.verified):
            under = "With no intervention"
        called = problem.labels.in_words(name)
        comes = "come" if called.endswith("s") else "comes"
        against = "" if run is baseline else f", against {number(baseline.outcomes[name])}"
        sentences.append(f"{under}, {called} {comes} to {number(run.outcomes[name])}{against}.")
    return sentences or ["The problem states no costs or outcomes, so only the course of the epidemic is shown."]


def policy_block(problem: Definition, run: Run) -> Block:
    """The policy in words, under its heading."""
    return Block("policy", policy_in_words(problem.controls, run.policy, problem.clock), "The policy")


def totals_block(problem: Definition, answer: Answer) -> Block:
    """The table of the objective, costs and outcomes, beside those of no intervention."""
    run, baseline = answer.run, answer.baseline
    # Show 0 for a count that is only rounding error, compared with its value under no intervention.
    outcomes = {
        name: value if abs(value) > 1e-6 * abs(baseline.outcomes[name]) or abs(value) >= 0.5 else 0.0
        for name, value in run.outcomes.items()
    }
    columns = {policy_name(answer): total_rows(problem, run.objective, run.costs, outcomes)}
    columns[NO_INTERVENTION] = totals_of(problem, baseline)
    columns = {name: _shortened(totals) for name, totals in columns.items()}

    rows = [
        [totals[0].label, *(number(total.value, total.currency) for total in totals)]
        for totals in zip(*columns.values(), strict=True)
    ]
    if answer.ended and run is not baseline and run.objective == baseline.objective and rows:
        rows[0][-1] = ""  # the objective is the free horizon, which no intervention merely borrows
    return Block("answer", rows=[["", *columns], *rows])


def _shortened(totals: list[Total[float]]) -> list[Total[float]]:
    """The rows, with only the first few of an outcome that has very many labels."""
    counts = Counter(total.label.partition("[")[0] for total in totals)
    seen = Counter[str]()
    kept = []
    for total in totals:
        name = total.label.partition("[")[0]
        seen[name] += 1
        if counts[name] <= MOST_LABELS or seen[name] <= FEW_LABELS:
            kept.append(total)
        elif seen[name] == counts[name]:
            kept.append(replace(total, label=f"{total.label} (summary.json has all {counts[name]})"))
    return kept


def _simplicity(problem: Definition, answer: Answer) -> list[str]:
    if answer.continuous is None or not answer.verified:
        return []
    extra = answer.run.objective - answer.continuous
    share = f" ({extra / answer.continuous:.1%})" if answer.continuous > 0 else ""
    return [
        f"Keeping to the tiers costs {number(extra, objective_currency(problem))}{share}. If any level between "
        f"them were allowed at each review, the optimum would be {objective_in_words(problem, answer.continuous)}."
    ]
