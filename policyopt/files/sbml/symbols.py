"""The ids of an SBML model: what each stands for in a formula, where it starts, and how it changes."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from policyopt.errors import InputError
from policyopt.files.sbml.mathml import RATE_OF, Formulas, finite_number
from policyopt.files.sbml.reading import Sbml, place_of, unsupported
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import (
    ONE,
    TIME,
    ZERO,
    added,
    binary,
    named,
    parts_of,
    rewritten,
    tidied,
)
from policyopt.problem.importing.draft import unique


class SpeciesChange(NamedTuple):
    """What one unit of a reaction does to one of its reactants or products."""

    species: str
    sign: int
    stoichiometry: Node


@dataclass
class Reaction:
    """A reaction's rate, and its change to each species that it mentions."""

    place: str
    rate: Node
    changes: list[SpeciesChange]


@dataclass
class Quantity:
    """A species' amount, a compartment's size, a parameter or a stoichiometry."""

    place: str
    words: str  # its name for a reader
    is_column: bool  # of the trajectory
    stated: Node | None  # its value at the start, which may be in terms of other quantities then
    scale: Node = ONE  # by which it is divided in a formula: a species' compartment
    rule: Node | None = None  # that it always equals
    rate: Node | None = None  # of change, by a rule
    reacts: bool = False
    is_set_by_events: bool = False


class Symbols:
    """Every quantity of a model, and its reactions."""

    def __init__(self, model: Sbml) -> None:
        self._model = model
        self.formulas = Formulas(model)
        self.quantities: dict[str, Quantity] = {}
        self._reactions = {one.getId(): one for one in model.getListOfReactions() if one.getId()}
        self._rates: dict[int, Node | None] = {}  # by reaction, which may have no id. None while it is being read
        self._starts: dict[str, Node | None] = {}
        rules = [*model.getListOfRules()]
        events = [own for event in model.getListOfEvents() for own in event.getListOfEventAssignments()]
        self._changing = {one.getVariable() for one in (*rules, *events)}
        self._assigned = self._changing | {one.getSymbol() for one in model.getListOfInitialAssignments()}
        laws = [one.getKineticLaw() for one in model.getListOfReactions()]
        self._local_uses = Counter(own.getId() for law in laws for own in _locals_of(law))
        self._declare()
        self.reactions = list(map(self._reaction, model.getListOfReactions()))
        for assignment in model.getListOfInitialAssignments():
            self.set_by(assignment, assignment.getSymbol()).stated = self.amount(assignment, assignment.getSymbol())
        for rule in rules:
            self._add_rule(rule)
        for one in events:
            self.set_by(one, one.getVariable()).is_set_by_events = True
        for reaction in self.reactions:
            reaction.rate = self.with_rates(reaction.rate, reaction.place)
        for own in self.quantities.values():
            own.stated, own.rule, own.rate = (
                one and self.with_rates(one, own.place) for one in (own.stated, own.rule, own.rate)
            )

    def with_rates(self, formula: Node, place: str, within: tuple[Node, ...] = ()) -> Node:
        """A formula with each rateOf written out. `within` holds those being written out, to detect a cycle."""

        def rule(node: Node) -> Node:
            if node.op != RATE_OF:
                return node
            name = next((part.name for part in parts_of(node) if part.op == "name"), "")
            quantity = self.quantities.get(name)
            is_plain = quantity and not quantity.rule and quantity.scale.name not in self._changing
            if not (quantity and is_plain and node.args[0] == self.meaning(name)) or node in within:
                raise unsupported("rateOf, as it is used here,", place)
            terms = [
                (sign, binary("*", count, reaction.rate))
                for reaction in self.reactions
                for own, sign, count in reaction.changes
                if own == name
            ]
            rate = binary("/", quantity.rate or added(terms), quantity.scale)
            return tidied(self.with_rates(rate, place, (*within, node)))

        self.formulas.check_size(whole := rewritten(formula, rule), place)
        return whole

    def meaning(self, name: str) -> Node:
        """What an id stands for in a formula."""
        if name in self._reactions:
            return self._rate_of(self._reactions[name])
        if name not in self.quantities:
            raise InputError(f'"{name}" is not defined')
        return tidied(binary("/", self._own(name), self.quantities[name].scale))

    def amount(self, element: Sbml, name: str) -> Node:
        """The formula that an element gives for an id. Of a species it is an amount, and never a concentration."""
        value = self.formulas.value(element, self.meaning, place_of(element))
        return tidied(binary("*", self.set_by(element, name).scale, value))

    def set_by(self, element: Sbml, name: str) -> Quantity:
        if name not in self.quantities:
            raise InputError(f'"{name}" is not a species, a compartment or a parameter', place_of(element))
        return self.quantities[name]

    def start_of(self, name: str) -> Node:
        """A quantity's value at time 0, in terms of those that never change."""
        quantity = self.quantities[name]
        if name not in self._starts:
            if (stated := quantity.rule or quantity.stated) is None:
                raise unsupported("a quantity with no value", quantity.place, "give it one")
            self._starts[name] = None
            self._starts[name] = self._at_start(stated)
        if (start := self._starts[name]) is None:
            raise InputError("its value is defined in terms of itself", quantity.place)
        return start

    def is_fixed(self, name: str) -> bool:
        """Whether a quantity never changes."""
        quantity = self.quantities[name]
        if quantity.rule is None:
            return not (quantity.reacts or quantity.rate or quantity.is_set_by_events)
        return self.start_of(name) == quantity.rule

    def _at_start(self, formula: Node) -> Node:
        def rule(node: Node) -> Node:
            if node.op == "name":
                start = self.start_of(node.name)
                return node if self.is_fixed(node.name) else start
            return ZERO if node == TIME else node

        start = rewritten(formula, rule)
        self.formulas.check_size(start)
        return formula if start == formula else tidied(start)

    def _own(self, name: str) -> Node:
        """A quantity's name as a node. A compartment of size 1 becomes 1, since it would only clutter the formulas."""
        return ONE if name in self._unit_sizes else named(name)

    def _declare(self) -> None:
        model = self._model
        places = [*model.getListOfCompartments()]
        self._unit_sizes = {one.getId() for one in places if one.getSize() == 1} - self._assigned
        for place in places:
            self._add(place, place.getId(), place.getSize() if place.isSetSize() or model.getLevel() == 1 else math.nan)
        for parameter in model.getListOfParameters():
            self._add(parameter, parameter.getId(), parameter.getValue() if parameter.isSetValue() else math.nan)
        for species in model.getListOfSpecies():
            place = model.getCompartment(species.getCompartment())
            if place is None:
                raise InputError(f'its compartment, "{species.getCompartment()}", is not defined', place_of(species))
            size = self._own(place.getId())
            quantity = self._add(
                species, species.getId(), species.getInitialAmount() if species.isSetInitialAmount() else math.nan
            )
            if not math.isnan(species.getInitialConcentration()) and species.isSetInitialConcentration():
                concentration = finite_number(species.getInitialConcentration(), quantity.place)
                quantity.stated = tidied(binary("*", concentration, size))
            quantity.is_column = True
            if not (species.getHasOnlySubstanceUnits() or place.getSpatialDimensionsAsDouble() == 0):
                quantity.scale = size
        for reaction in model.getListOfReactions():
            for mention in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if mention.getId() and model.getLevel() > 2:
                    self._add(mention, mention.getId(), mention.getStoichiometry())

    def _add(self, element: Sbml, name: str, value: float) -> Quantity:
        if name in self.quantities or name in self._reactions:
            raise InputError("this id is used twice", place_of(element))
        is_unset = math.isnan(value) or (math.isinf(value) and name in self._assigned)
        stated = None if is_unset else finite_number(value, place_of(element))
        words = " ".join(element.getName().split())
        self.quantities[name] = Quantity(place_of(element), words, name in self._changing, stated)
        return self.quantities[name]

    def _add_rule(self, rule: Sbml) -> None:
        name = rule.getVariable()
        quantity = self.set_by(rule, name)
        if quantity.rule or quantity.rate or quantity.reacts:
            raise InputError(f'"{name}" is already changed by another rule or by a reaction', place_of(rule))
        if rule.isAssignment():
            quantity.rule = self.amount(rule, name)
        elif quantity.scale.name in self._changing:
            raise unsupported("a rate rule for a concentration, in a compartment that changes size,", place_of(rule))
        else:
            quantity.rate = self.amount(rule, name)

    def _reaction(self, reaction: Sbml) -> Reaction:
        changes = []
        for sign, mentions in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for mention in mentions:
                species = self._model.getSpecies(mention.getSpecies())
                if species is None:
                    raise InputError(f'"{mention.getSpecies()}" is not a species', place_of(reaction))
                if not (species.getBoundaryCondition() or species.getConstant()):
                    self.quantities[species.getId()].reacts = True
                    factor = species.getConversionFactor() or self._model.getConversionFactor()
                    count = binary("*", self._stoichiometry(mention), self.meaning(factor) if factor else ONE)
                    changes.append(SpeciesChange(species.getId(), sign, tidied(count)))
        return Reaction(place_of(reaction), self._rate_of(reaction), changes)

    def _stoichiometry(self, mention: Sbml) -> Node:
        if mention.isSetStoichiometryMath():
            return self.formulas.value(mention.getStoichiometryMath(), self.meaning, place_of(mention))
        if mention.getId() in self._assigned:
            return named(mention.getId())
        if math.isnan(mention.getStoichiometry()) or not mention.getDenominator():
            raise unsupported("a species with no stoichiometry", place_of(mention))
        return finite_number(mention.getStoichiometry() / mention.getDenominator(), place_of(mention))

    def _rate_of(self, reaction: Sbml) -> Node:
        key = int(reaction.this)
        if key not in self._rates:
            self._rates[key] = None
            law = reaction.getKineticLaw()
            own = {}
            for local in _locals_of(law):
                name = local.getId()
                if self._local_uses[name] > 1 or name in self.quantities or name in self._reactions:
                    name = f"{name}_{reaction.getId()}"
                name = unique(name, {*self.quantities, *self._reactions})
                self._add(local, name, local.getValue() if local.isSetValue() else math.nan)
                own[local.getId()] = named(name)
            formula = self.formulas.value(law, lambda one: own.get(one) or self.meaning(one), place_of(reaction))
            self._rates[key] = tidied(formula)
        if (rate := self._rates[key]) is None:
            raise InputError("its rate is defined in terms of itself", place_of(reaction))
        return rate


def _locals_of(law: Sbml) -> list[Sbml]:
    return [*(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())]
