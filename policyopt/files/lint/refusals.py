"""Refuse settings that are valid in form but cannot be what the user meant, and would otherwise pass in silence."""

from policyopt.errors import InputError, unknown
from policyopt.files.layers import Layer
from policyopt.problem.clock import read_clock
from policyopt.problem.definition import TOP_KEYS, Definition
from policyopt.problem.section import Section, is_number


def refuse_misplaced(stated: Layer, defaults: Layer) -> None:
    """Refuse a parameter outside `[parameters]`, a unit of time unlike the model's, or a list for one number."""
    parameters = Section(stated.over(defaults).document).section("parameters")
    for name in stated.document:
        if name in parameters and name not in TOP_KEYS:
            raise InputError(f'unknown key "{name}"; did you mean "parameters.{name}"?', name)
    unit = defaults.document.get("time_unit")
    if unit and read_clock(Section(stated.over(defaults).document), 0).unit != unit:
        raise InputError(f"the model's rates are per {unit}, so this cannot be changed", "time_unit")
    for name, default in Section(defaults.document).section("parameters").data.items():
        if is_number(default) and isinstance(parameters[name], list):
            raise InputError("must be one number, not a list", parameters.at(name))


def refuse_idle_names(stated: Layer, changes: Layer, model: Layer, prices: Layer, definition: Definition) -> None:
    """Refuse a parameter or matrix that has no effect, unless it is merely unused in the user's own model."""
    for table, what in (("parameters", "parameter"), ("contacts", "contact matrix")):
        names = definition.document.get(table, {})
        for name in sorted(definition.unused.intersection(names)):
            key = f"{table}.{name}"
            if prices.has(key) or not (changes.has(key) or (model.document and stated.has(key))):
                continue
            if not model.has(key):
                others = [other for other in names if other not in definition.unused]
                raise InputError(f"nothing in the problem uses it: {unknown(what, name, others)}", key)
            replaced = [
                f"parameters.{other}"
                for other, formula in model.document.get("parameters", {}).items()
                if isinstance(formula, str | dict) and other != name and stated.has(f"parameters.{other}")
            ]
            raise InputError(f"has no effect once {' or '.join(replaced) or 'the rest'} is set; unset one of them", key)
