"""Find the flows in differential equations: a term that leaves one variable and enters another is one flow.

However the terms are matched, the moves add up to the same rates of change. Matching only decides who goes where.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import ZERO, added, divided, multiplied, negated, signed_terms, tidied
from policyopt.problem.importing.context import Context
from policyopt.problem.importing.terms import Monomial, Polynomial, Term, combined, node_of_polynomial, polynomial_of

MOST_PIECES = 100  # into which one term is taken apart, in search of a match
MOST_COMBINED = 8  # targets of one term, of which every set is tried
MayJoin = Callable[[Node, Node], bool]


@dataclass(frozen=True, eq=False)
class Move:
    """How many go from one variable to another in a unit of time. None stands for the outside."""

    source: Node | None
    target: Node | None
    amount: Node


@dataclass(frozen=True, eq=False)
class _Side:
    """The terms by which one variable gains, or loses, in proportion to one core."""

    variable: Node
    terms: list[Term]

    @cached_property
    def size(self) -> float:
        return sum(term.size for term in self.terms)

    @cached_property
    def coefficient(self) -> Node:
        """The sum of the terms' coefficients, with the sign that makes it positive."""
        sign = -1 if self.size < 0 else 1
        return added((sign, term.coefficient) for term in self.terms)

    @cached_property
    def polynomial(self) -> Polynomial:
        return polynomial_of(self.coefficient, self.terms[0].context)

    @property
    def amount(self) -> Node:
        if len(self.terms) > 1:
            return self.times(self.coefficient)
        return tidied(negated(self.terms[0].node)) if self.size < 0 else self.terms[0].node

    def times(self, coefficient: Node) -> Node:
        return tidied(multiplied([(coefficient, 1), *self.terms[0].core_factors]))


def moves_of(
    changes: Mapping[Node, Node],
    context: Context,
    may_join: MayJoin = lambda *_: True,
    used: Sequence[Node] = (),
    is_net: bool = False,
) -> list[Move]:
    """The moves that add up to each variable's change.

    `used` are other expressions in which variables have an effect. With `is_net`, a variable's gain and loss in
    proportion to the same thing cancel each other.
    """
    terms = _expanded_terms({variable: Term.of(tidied(change), context) for variable, change in changes.items()})
    active = frozenset().union(*map(context.dependencies, (*changes.values(), *used)))
    by_core: dict[Monomial, dict[tuple[Node, bool], list[Term]]] = defaultdict(lambda: defaultdict(list))
    for variable, own in terms.items():
        for term in own:
            # Births and deaths stay apart. A loss that does not depend on the variable itself only reduces a gain.
            is_loss = not is_net and term.size < 0 and variable in context.dependencies(term.node)
            by_core[term.core][variable, is_loss].append(term)
    moves = []
    for grouped in by_core.values():
        sides = [_Side(variable, own) for (variable, _), own in grouped.items()]
        moves += _match([side for side in sides if side.polynomial], context, may_join, active)
    return [part for move in moves if move.amount != ZERO for part in split_reversible(move, context)]


def split_reversible(move: Move, context: Context) -> list[Move]:
    """A move as two, if it is the difference between a flow and its return, as a reversible reaction's is."""
    term = Term.of(move.amount, context)
    for place in term.sums() if move.source and move.target else ():
        pieces = term.expanded(place)
        back = [piece for piece in pieces if piece.size < 0 and move.target and divided(piece.node, move.target)]
        onward = added((1, piece.node) for piece in pieces if piece not in back)
        if back and move.source and divided(onward, move.source):
            returning = added((-1, piece.node) for piece in back)
            return [Move(move.source, move.target, onward), Move(move.target, move.source, returning)]
    return [move]


def _expanded_terms(wholes: dict[Node, Term]) -> dict[Node, list[Term]]:
    """Each variable's terms, multiplied out just as far as it takes to find them in another variable."""
    tops = {variable: _split_by_sign(whole) for variable, whole in wholes.items()}
    pieces: dict[Term, list[Term]] = {}
    having: dict[tuple[Monomial, bool], set[Node]] = defaultdict(set)
    for variable, own in tops.items():
        for top in own:
            waiting = deque([top])
            count = 0
            while waiting:
                term = waiting.popleft()
                having[term.core, term.size < 0].add(variable)
                if count < MOST_PIECES and (parts := _pieces(term, variable)):
                    pieces[term] = parts
                    waiting += parts
                    count += len(parts)

    def matches(term: Term, variable: Node) -> list[Term] | None:
        if having[term.core, term.size >= 0] - {variable}:
            return [term]
        parts = [(part, matches(part, variable)) for part in pieces.get(term, ())]
        return [one for part, found in parts for one in found or [part]] if any(found for _, found in parts) else None

    def kept(term: Term, variable: Node) -> list[Term]:
        return matches(term, variable) or (term.expanded(0) if term.is_sum and term.core_factors else [term])

    return {variable: [one for top in own for one in kept(top, variable)] for variable, own in tops.items()}


def _split_by_sign(term: Term) -> list[Term]:
    """A term, or the terms of it if it is a sum of gains and losses."""
    if not term.is_sum:
        return [term]
    parts = [one for part in term.expanded(0) for one in _split_by_sign(part)]
    return parts if len({part.size < 0 for part in parts}) > 1 else [term]


def _pieces(term: Term, variable: Node) -> list[Term]:
    """A term with one sum multiplied out. Births stay whole, as in `mu * (S + I + R)` and `mu * (N - p * I)`."""
    for place in term.sums():
        parts = term.expanded(place)
        is_total = len(term.core_factors) == 1 and _is_total_with(term.factors[place][0], variable, term.context)
        has_deduction = any(part.size < 0 and divided(part.node, variable) is None for part in parts)
        if term.size < 0 or not (is_total or has_deduction):
            return parts
    return []


def _is_total_with(node: Node, variable: Node, context: Context) -> bool:
    def members(part: Node) -> list[Node]:
        part = context.definitions.get(part, part)
        return [one for _, term in signed_terms(part) for one in members(term)] if part.op == "+" else [part]

    return variable in (own := members(node)) and context.variables.issuperset(own)


def _match(sides: list[_Side], context: Context, may_join: MayJoin, active: frozenset[Node]) -> list[Move]:
    """The moves of one core."""
    targets = [side for side in sides if side.size >= 0]
    sources = [side for side in sides if side.size < 0]
    moves = []
    for source in sorted(sources, key=lambda side: divided(side.amount, side.variable) is None):
        eligible = [
            one for one in targets if one.variable != source.variable and may_join(source.variable, one.variable)
        ]
        chosen = _best_targets(source, eligible, context, active)
        targets = [one for one in targets if one not in chosen]
        moves += [Move(source.variable, one.variable, one.amount) for one in chosen]
        if rest := _remainder(source, chosen):
            moves.append(
                Move(source.variable, None, source.times(node_of_polynomial(rest)) if chosen else source.amount)
            )
    return moves + [Move(None, one.variable, one.amount) for one in targets]


def _remainder(source: _Side, targets: Sequence[_Side]) -> Polynomial:
    return combined([(1, source.polynomial), *((-1, one.polynomial) for one in targets)])


def _best_targets(source: _Side, eligible: list[_Side], context: Context, active: frozenset[Node]) -> Sequence[_Side]:
    """The targets that account for the most of a loss, and no more than all of it.

    In a tie, prefer a variable that affects the equations: one that does not is probably a running total.
    """
    eligible.sort(key=lambda one: one.variable not in active)
    sets = [tuple(eligible[:count]) for count in range(len(eligible), MOST_COMBINED, -1)]
    sets += [own for count in range(MOST_COMBINED + 1) for own in combinations(eligible[:MOST_COMBINED], count)]

    def left(targets: tuple[_Side, ...]) -> float:
        rest = _remainder(source, targets)
        if not rest:
            return 0.0
        size = context.typical(node_of_polynomial(rest))
        is_plausible = not targets or (size >= 0 and all(_is_part_of(one, source) for one in targets))
        return size if is_plausible else float("inf")

    return min(sets, key=left)


def _is_part_of(target: _Side, source: _Side) -> bool:
    """Whether a gain looks like a share of a loss, as `p * gamma * I` is of `gamma * I`, and shedding is not."""
    is_nonlinear = len(source.terms[0].core_factors) > 1  # only a linear term recurs by coincidence
    parts = source.polynomial
    return all(
        any(own == part or ((part or is_nonlinear) and part <= own) for part in parts) for own in target.polynomial
    )
