"""From an SBML file to a problem's document."""

import re
from dataclasses import dataclass
from pathlib import Path

from policyopt.errors import InputError
from policyopt.files.sbml.credits import sources_of, time_unit_of, title_of
from policyopt.files.sbml.events import (
    Event,
    check_simultaneous,
    jumps_of,
    only_records_time,
    read_event,
    stepped_values,
)
from policyopt.files.sbml.reading import Sbml, place_of, read_document, unsupported
from policyopt.files.sbml.symbols import Reaction, SpeciesChange, Symbols
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import ZERO, added, binary, named, number, parts_of, text_of, tidied
from policyopt.problem.importing.context import Context
from policyopt.problem.importing.draft import (
    PLACEHOLDER,
    Draft,
    change_of,
    compartments_among,
    name_of,
    per_capita_rate,
    within,
)
from policyopt.problem.importing.functions import jumps_with_state
from policyopt.problem.importing.matching import Move, moves_of, split_reversible
from policyopt.problem.section import Document
from policyopt.wording import listed

HORIZON = 100


@dataclass(frozen=True)
class Imported:
    """A problem's document, with what its file should say beside it."""

    document: Document
    words: dict[str, str]  # the readable name that the file gives each id
    warnings: list[str]


def import_sbml(path: Path) -> Imported:
    """Read an SBML file as a problem's document."""
    try:
        document = read_document(path)  # which owns the model, and must outlive it
        return _Importer(document.getModel()).imported()
    except InputError as error:
        raise InputError(error.message, error.key, error.source or str(path)) from None
    except RecursionError:
        raise InputError("its formulas and rules are nested too deeply", source=str(path)) from None


class _Importer:
    """Sorts a model's quantities into parameters, observables, compartments and states."""

    def __init__(self, model: Sbml) -> None:
        self._model = model
        self._warnings: list[str] = []
        read = set(re.findall(r"<ci[^>]*>\s*(\w+)\s*</ci>", model.toSBML())) if model.getNumEvents() else set()
        for place in reversed(range(model.getNumEvents())):
            if only_records_time(event := model.getEvent(place), read):
                self._leave_out(event)
        self._symbols = symbols = Symbols(model)
        self._quantities = quantities = symbols.quantities
        used = {part.name for part in parts_of(*(own for _, own in self._formulas())) if part.op == "name"}
        used |= {name for name in read if name in quantities and not model.getCompartment(name)}
        valued = [name for name, one in quantities.items() if one.rule or one.stated or one.is_column or name in used]
        self._starts = {name: symbols.start_of(name) for name in valued}
        changing = [name for name in valued if not (quantities[name].rule or symbols.is_fixed(name))]
        self._definitions = {
            named(name): quantities[name].rule or start for name, start in self._starts.items() if name not in changing
        }
        self._before = Context(list(map(named, changing)), self._definitions, HORIZON)
        events = (read_event(event, symbols, self._before) for event in model.getListOfEvents())
        self._events = [event for event in events if event]
        self._stepped = stepped_values(self._events, symbols, self._before)
        self._warnings += check_simultaneous(self._events, self._stepped, self._before)
        self._variables = [name for name in changing if name not in self._stepped]
        self._definitions = self._definitions | {named(name): path for name, path in self._stepped.items()}
        self._context = Context(list(map(named, self._variables)), self._definitions, HORIZON)

    def imported(self) -> Imported:
        model = self._model
        draft = self._draft()
        heading = {"title": title_of(model), "sources": sources_of(model), "time_unit": time_unit_of(model)}
        document = {key: value for key, value in heading.items() if value} | {"horizon": HORIZON} | draft.document()
        renamed = draft.renamed()
        self._warnings += [f'"{old}" is a built-in name, so it is renamed "{new}".' for old, new in renamed.items()]
        words = {renamed.get(name, name): one.words for name, one in self._quantities.items()}
        return Imported(document, {name: text for name, text in words.items() if text}, self._warnings)

    def _leave_out(self, event: Sbml) -> None:
        names = [one.getVariable() for one in event.getListOfEventAssignments()]
        self._warnings.append(
            f"The event at {place_of(event)} is triggered by rateOf, so it is left out with what it sets "
            f"({listed(names)}). Nothing else in the model uses that, so no other figure is affected."
        )
        event.removeFromParentAndDelete()
        for name in names:
            self._model.removeParameter(name)

    def _formulas(self) -> list[tuple[str, Node]]:
        """Every formula that acts during a run, with where it stands."""
        found = [(one.place, own) for one in self._quantities.values() for own in (one.rule, one.rate) if own]
        for reaction in self._symbols.reactions:
            found += [(reaction.place, own) for own in (reaction.rate, *(count for *_, count in reaction.changes))]
        return found

    def _draft(self) -> Draft:
        context = self._context
        quantities = self._quantities
        draft = Draft()
        formulas = [*self._formulas(), *((one.place, own) for one in self._events for own in one.values.values())]
        for place, formula in formulas:
            if jumping := jumps_with_state(formula, context):
                what = "a piecewise or a comparison" if jumping.op == "condition" else "rounding"
                raise unsupported(f"{what} that depends on the state, as in {text_of(jumping)[:80]},", place)
        moves = self._moves()
        jumps = [
            (event, move) for event in self._events for move in jumps_of(event, self._stepped, self._before, context)
        ]
        jumping_names = {name_of(end) for _, move in jumps for end in (move.source, move.target) if end}
        eligible = [name for name in self._variables if context.constant(self._starts[name]) >= 0]
        for name in sorted(jumping_names - set(eligible)):
            raise unsupported("an event on a variable that starts below 0", quantities[name].place)
        certain = jumping_names | {name for name in eligible if quantities[name].reacts}
        compartments = compartments_among(eligible, moves, certain)
        for name in self._variables:
            if name in compartments:
                draft.compartments[name] = self._starts[name]
            else:
                draft.states[name] = {"start": self._starts[name], "change": change_of(named(name), moves)}
        for move in within(moves, compartments):
            rate = per_capita_rate(move, context)
            draft.add_flow(move, {"rate": rate} if rate else {"total": move.amount})
        for event, move in jumps:
            self._add_jump(draft, event, move)
        used = {part for _, formula in formulas for part in parts_of(formula)} | set(parts_of(*self._starts.values()))
        used |= set(parts_of(*(own for event in self._events for own in (event.at, *event.guards))))
        for node, formula in self._definitions.items():
            if quantities[node.name].is_column:
                draft.observables[node.name] = formula
            elif node in used or not self._model.getCompartment(node.name):
                draft.parameters[node.name] = formula
        if not any(context.constant(self._starts[name]) for name in compartments):
            draft.add_placeholder()
            self._warnings.append(
                f'A model needs a compartment that starts above 0. No species does, so "{PLACEHOLDER}" is added.'
            )
        return draft

    def _add_jump(self, draft: Draft, event: Event, move: Move) -> None:
        share = per_capita_rate(move, self._context)
        if share and not self._context.dependencies(share) and self._context.constant(share) <= 1:
            keys = {"share": event.guarded(ZERO, share)}
        else:
            keys = {"amount": event.guarded(ZERO, move.amount)}
        draft.add_flow(move, {**keys, "at": event.at, "optional": True})

    def _moves(self) -> list[Move]:
        """A reaction from one species to another is a move as it stands. All else is matched term by term."""
        moves = []
        terms = {named(name): [(1, rate)] for name, one in self._quantities.items() if (rate := one.rate)}
        for reaction in self._symbols.reactions:
            if move := self._transfer(reaction):
                moves += split_reversible(move, self._context)
                continue
            for name, sign, count in _net_changes(reaction):
                terms.setdefault(named(name), []).append((sign, binary("*", count, reaction.rate)))
        changes = {variable: added(own) for variable, own in terms.items()}
        return moves + moves_of(changes, self._context, used=[move.amount for move in moves])

    def _transfer(self, reaction: Reaction) -> Move | None:
        match _net_changes(reaction):
            case [(source, -1, taken), (target, 1, given)] if taken == given and source != target:
                amount = tidied(binary("*", taken, reaction.rate))
                if self._context.dependencies(amount) or self._context.constant(amount) >= 0:
                    return Move(named(source), named(target), amount)
        return None


def _net_changes(reaction: Reaction) -> list[SpeciesChange]:
    """A reaction's changes, with a species that is on both sides counted once, as in S + I -> 2 I."""
    counts: dict[str, float] = {}
    for name, sign, count in reaction.changes:
        if count.op == "number":
            counts[name] = counts.get(name, 0.0) + sign * count.number
    net = [SpeciesChange(name, 1 if count > 0 else -1, number(abs(count))) for name, count in counts.items() if count]
    net += [change for change in reaction.changes if change.stoichiometry.op != "number"]
    return sorted(net, key=lambda change: change.sign)
