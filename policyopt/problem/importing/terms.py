"""The terms of a rate of change, each a coefficient times a core. Only the core depends on the variables."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import Factor, added, factors_of, multiplied, number, signed_terms
from policyopt.problem.importing.context import Context

MOST_MONOMIALS = 64
Monomial = frozenset[tuple[Node, int]]
"""Factors, each with its whole power."""
Polynomial = dict[Monomial, Fraction]


@dataclass(frozen=True, eq=False)
class Term:
    """A signed product."""

    sign: int
    factors: list[Factor]
    context: Context

    @classmethod
    def of(cls, node: Node, context: Context, sign: int = 1) -> "Term":
        own, factors = factors_of(node)
        return cls(sign * own, factors, context)

    @property
    def node(self) -> Node:
        return multiplied(self.factors, self.sign)

    @cached_property
    def core_factors(self) -> list[Factor]:
        """The factors of its core."""
        return [(part, power) for part, power in self.factors if self.context.uses_state(part)]

    @cached_property
    def core(self) -> Monomial:
        return _monomial(self.core_factors)

    @cached_property
    def coefficient(self) -> Node:
        return multiplied([factor for factor in self.factors if not self.context.uses_state(factor[0])], self.sign)

    @cached_property
    def size(self) -> float:
        """The typical value of its coefficient. A core is taken to be positive."""
        return self.context.typical(self.coefficient) or self.sign * 1e-300

    @property
    def is_sum(self) -> bool:
        return len(self.factors) == 1 and all(part.op in ("+", "-") and power > 0 for part, power in self.factors)

    def expanded(self, place: int) -> list["Term"]:
        """The terms that result when one factor is multiplied out, or replaced by its definition."""
        part, _ = self.factors[place]
        before, after = self.factors[:place], self.factors[place + 1 :]
        terms = signed_terms(self.context.definitions.get(part, part))
        return [Term.of(multiplied([*before, (term, 1), *after]), self.context, self.sign * own) for own, term in terms]

    def sums(self) -> list[int]:
        """The places of the factors of its core that can be `expanded`."""
        context = self.context
        return [
            place
            for place, (part, power) in enumerate(self.factors)
            if power > 0 and context.uses_state(part) and (part.op in ("+", "-") or part in context.definitions)
        ]


def polynomial_of(node: Node, context: Context) -> Polynomial:
    """A coefficient multiplied out, in exact arithmetic, so that `p * a + (1 - p) * a` is seen to be `a`."""
    sign, factors = factors_of(node)
    product: Polynomial = {frozenset(): Fraction(sign)}
    for part, power in factors:
        own: Polynomial = {frozenset([(part, power)]): Fraction(1)}
        stated = context.definitions.get(part, part)
        if part.op == "number" and part.number:
            own = {frozenset(): Fraction(repr(part.number)) ** power}
        elif stated.op in ("+", "-") and power > 0:
            terms = combined((own_sign, polynomial_of(term, context)) for own_sign, term in signed_terms(stated))
            own = terms if len(terms) * len(product) <= MOST_MONOMIALS else own
        product = combined((1, {_monomial([*a, *b]): product[a] * own[b]}) for a in product for b in own)
    return product


def combined(polynomials: Iterable[tuple[int, Polynomial]]) -> Polynomial:
    """The sum of signed polynomials."""
    total: Polynomial = {}
    for sign, polynomial in polynomials:
        for monomial, share in polynomial.items():
            total[monomial] = total.get(monomial, Fraction(0)) + sign * share
    return {monomial: share for monomial, share in total.items() if share}


def node_of_polynomial(polynomial: Polynomial) -> Node:
    terms = []
    for monomial, share in sorted(polynomial.items(), key=lambda pair: pair[1] < 0):
        factors = [
            (part, 1 if power > 0 else -1) for part, power in sorted(monomial, key=str) for _ in range(abs(power))
        ]
        size = abs(share)
        if Fraction(repr(float(size))) == size:
            factors.insert(0, (number(float(size)), 1))
        else:
            factors = [(number(size.numerator), 1), *factors, (number(size.denominator), -1)]
        terms.append((1 if share > 0 else -1, multiplied(factors_of(multiplied(factors))[1])))
    return added(terms)


def _monomial(factors: Iterable[Factor]) -> Monomial:
    powers = Counter[Node]()
    for part, power in factors:
        powers[part] += power
    return frozenset((part, power) for part, power in powers.items() if power)
