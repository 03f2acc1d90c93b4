"""What a user's expression in the costs and outcomes stands for: money or not, and a harm or a gain."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from policyopt.notices import Notice
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.syntax import Node, parse

GAIN_WORDS = {"qaly", "qalys", "gain", "gains", "gained", "averted", "avoided", "prevented", "saved", "benefit"}
GAIN_WORDS |= {"benefits", "survivors", "utility", "welfare"}
LOSS_WORDS = {"lost", "loss", "losses", "cost", "costs", "forgone"}
LIFE_WORDS = {"death", "deaths", "dead", "died", "fatalities", "mortality", "life", "lives", "yll"}
LIFE_WORDS |= {"qaly", "qalys", "daly", "dalys"}


@dataclass(frozen=True)
class Aim:
    """An expression that a study minimises or, if it is a `gain`, maximises."""

    text: str
    gain: bool = False

    @classmethod
    def of_objective(cls, minimised: str) -> "Aim":
        """The aim that an objective states: to minimise `-x` is to seek more of `x`.

        >>> Aim.of_objective("-(a + b)"), Aim.of_objective("-a + b").gain
        (Aim(text='a + b', gain=True), False)
        """
        minimised = minimised.strip()
        if not minimised.startswith("-") or parse(minimised, "minimize").op != "neg":
            return cls(minimised)
        text = minimised[1:].strip()
        bracketed = text.startswith("(") and "**" not in text  # as -(a)**(b) is not
        return cls(text[1:-1] if bracketed else text, gain=True)

    @property
    def sign(self) -> float:
        """The factor between the expression and what is minimised."""
        return -1.0 if self.gain else 1.0

    @property
    def minimised(self) -> str:
        return f"-({self.text})" if self.gain else self.text

    @property
    def best(self) -> str:
        return f"{'most' if self.gain else 'least'} {self.text}"

    def held_to(self, limit: str) -> str:
        """In words, that this is no worse than a limit."""
        return f"{self.text} at {'least' if self.gain else 'most'} {limit}"


def currency_of(problem: Definition, text: str) -> str:
    """The problem's currency if the expression is an amount of money, and otherwise nothing."""
    return problem.currency if is_money(problem, text) else ""


def is_money(problem: Definition, text: str) -> bool:
    """Whether an expression has the dimension of the costs. A ratio of two costs has not."""

    def power(node: Node) -> int:
        if node.op == "name":
            stated = problem.document.get("outcomes", {}).get(node.name)
            return power(parse(stated, "")) if isinstance(stated, str) else int(node.name in problem.graph.costs)
        powers = [power(part) for part in node.args]
        if node.op == "*":
            return sum(powers)
        if node.op == "/":
            return powers[0] - powers[1]
        keeps_dimension = node.op in ("+", "-", "neg") or node.name in ("min", "max", "abs", "sum")
        return max(powers) if keeps_dimension else 0

    return power(parse(text, "")) == 1


def names_behind(problem: Definition, text: str) -> set[str]:
    """The names in an expression, and in the definitions of those names in turn."""
    document = problem.document
    stated = dict(document.get("model", {}).get("observables", {}))
    for table in ("parameters", "outcomes", "costs"):
        stated |= document.get(table, {})
    found = set[str]()
    left = parse(text, "").names()
    while left:
        found.add(name := left.pop())
        if isinstance(stated.get(name), str):
            left |= parse(stated[name], "").names() - found
    return found


def counts_lives(problem: Definition, text: str) -> bool:
    """Whether, going by its names, an expression counts or values deaths or years of life."""
    names = parse(text, "").names()
    for name in names & problem.graph.costs.keys():
        names = names | parse(str(problem.document["costs"][name]), "").names()
    return bool(_words(names - problem.document.get("parameters", {}).keys()) & LIFE_WORDS)


def looks_like_gain(problem: Definition, text: str, rises: Sequence[float] = ()) -> bool:
    """Whether more of an expression is probably better.

    The guess comes from its name, or else from `rises`: how much each policy raises it above no intervention. Every
    policy also raises its own spending, so `rises` is ignored for money and for the use of a control.
    """
    words = _words([text]) if text.strip().isidentifier() else set()
    if words & GAIN_WORDS and not words & LOSS_WORDS and text.strip() not in problem.graph.costs:
        return True
    spent = is_money(problem, text) or names_behind(problem, text) & problem.controls.by_control().keys()
    return not spent and len(rises) > 0 and min(rises) > 0


def gain_warning(text: str) -> Notice:
    """The warning for an expression that is being minimised though it `looks_like_gain`."""
    flag = text if text.isidentifier() else f'"{text}"'
    return Notice(
        "looks-like-gain",
        f"Less of {text} is taken to be better, but it looks like a gain. If more is better, use --gain {flag}.",
    )


def _words(names: Iterable[str]) -> set[str]:
    return {word for name in names for word in re.findall("[a-z]+", name.lower())}
