"""Groups beside ages, and values that are stated by label: `[groups]`, lists, `{ by, values }` and tables."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.axes import AGE, Axes, Axis, axes_named, for_each, varying
from policyopt.problem.notes import Notes
from policyopt.problem.section import Section, is_number, shown
from policyopt.wording import listed

MAX_LABELS = 5_000


@dataclass(frozen=True, eq=False)
class LabelTable:
    """A group's labels, as a table gave them."""

    labels: tuple[str, ...]
    source: str = ""
    notes: Notes = field(default_factory=Notes)


@dataclass(frozen=True, eq=False)
class GroupTable:
    """Numbers by the labels of some groups, in the table's own order. With `ages`, those are their first dimension."""

    by: tuple[str, ...]  # the group of each other dimension. A matrix has one twice, for its rows and its columns
    labels: tuple[tuple[str, ...], ...]
    ages: tuple[int, ...]
    values: Array
    source: str = ""
    notes: Notes = field(default_factory=Notes)

    def matched(self, axes: Axes, key: str) -> tuple[Axes, Array]:
        """The axis of each dimension but age, and the values in the order of those axes' labels."""
        named = axes_named(list(self.by), axes, key)
        values = self.values
        first = 1 if self.ages else 0
        for dimension, (axis, labels) in enumerate(zip(named, self.labels, strict=True), start=first):
            values = np.take(values, places_of(axis, labels, key, f"{self.source}: "), axis=dimension)
        return named, values


def read_groups(document: Section) -> Axes:
    """The axes that `[groups]` states."""
    section = document.section("groups")
    axes = []
    for rank, name in enumerate(section, start=1):
        if not name.isidentifier() or name in (AGE, "t", "N", "pi"):
            raise InputError("needs a name of letters, digits and _, other than age, t, N and pi", section.at(name))
        axes.append(Axis(name, _labels(section[name], section.at(name)), rank))
    return tuple(axes)


def _labels(stated: object, key: str) -> tuple[str, ...]:
    items = list(stated.labels) if isinstance(stated, LabelTable) else stated
    if not (isinstance(items, list) and 0 < len(items) <= MAX_LABELS):
        raise InputError(
            f'must be a list of 1 to {MAX_LABELS:,} labels, as in ["North", "South"], or a table\'s column; '
            f"got {shown(stated)}",
            key,
        )
    labels = tuple(" ".join(str(item).split()) for item in items)
    for item, label in zip(items, labels, strict=True):
        if not (isinstance(item, str) or is_number(item)) or not label or set(label) & set("[]"):
            raise InputError(f"a label must be text, with no square bracket in it; got {shown(item)}", key)
    for label, count in Counter(label.casefold() for label in labels).items():
        if count > 1:
            repeated = next(one for one in labels if one.casefold() == label)
            raise InputError(f'the label "{repeated}" is there twice', key)
    return labels


def folded_label(label: str) -> str:
    """A label as it is matched: in any case, and however it is spaced."""
    return " ".join(label.replace("\N{EN DASH}", "-").replace("\u2019", "'").casefold().split()).removeprefix("'")


def places_of(axis: Axis, labels: Sequence[str], key: str, source: str = "") -> Indices:
    """Where each of an axis's labels stands among these, which must be the same ones in any order."""
    places: dict[str, int] = {}
    own = set(map(folded_label, axis.labels))
    for place, label in enumerate(labels):
        if folded_label(label) not in own:
            raise InputError(source + unknown(axis.noun, label, axis.labels), key)
        if places.setdefault(folded_label(label), place) != place:
            raise InputError(f'{source}the {axis.noun} "{label}" is there twice', key)
    if missing := [f'"{label}"' for label in axis.labels if folded_label(label) not in places]:
        others = [f"{len(missing) - 5} more"] if len(missing) > 5 else []
        raise InputError(f"{source}has no value for the {axis.noun} {listed(missing[:5] + others)}", key)
    return np.array([places[folded_label(label)] for label in axis.labels])


def is_by_label(stated: object) -> bool:
    """Whether something is stated as `{ by = ..., values = ... }`."""
    return isinstance(stated, dict) and "file" not in stated and ("by" in stated or "values" in stated)


def cells_of(stated: Any, axes: Axes, key: str, preferred: Axes = ()) -> tuple[Axes, Array]:
    """The axes of a list or of `{ by, values }`, and its items as `arranged` lays them out.

    If a list's shape matches several axes, the `preferred` ones are taken, provided that this leaves one choice.
    """
    if isinstance(stated, dict):
        keys = Section(stated, key).allow("by", "values")
        named = axes_named(keys["by"], axes, keys.at("by"))
        items = _items(keys["values"], named, keys.at("values"))
    else:
        named = _axes_of_list(stated, axes, key, preferred)
        items = _items(stated, named, key) if named else list(stated)
    cells = np.empty(len(items), dtype=object)
    cells[:] = items
    return arranged(named, cells.reshape([len(axis.labels) for axis in named]), key)


def arranged(named: Axes, cells: Array, key: str) -> tuple[Axes, Array]:
    """Cells with a dimension for each axis, as a value holds them: a row for each cell, and a matrix's columns."""
    repeats = [place for place, axis in enumerate(named) if axis in named[:place]]
    if len(repeats) > 1:
        raise InputError("only one axis may appear twice, for the rows and the columns of a matrix", key)
    rows = sorted(set(range(len(named))) - set(repeats), key=lambda place: named[place].rank)
    columns = len(named[repeats[0]].labels) if repeats else 1
    order = rows + repeats
    return varying(tuple(named[place] for place in order)), cells.transpose(order).reshape(-1, columns)


def stated_by(axes: Axes, numbers: Array, among: Axes) -> Any:
    """A value's numbers as a problem with the axes `among` would state them."""
    if len(varying(among)) < 2 or not axes:
        return numbers.tolist() if numbers.size > 1 else numbers.item()
    values = numbers.reshape([len(axis.labels) for axis in axes]).tolist()
    return {"by": [axis.name for axis in axes], "values": values}


def _items(stated: Any, axes: Axes, key: str) -> list[Any]:
    """The items of nested lists, or of tables by label, with the last axis changing fastest."""
    if not axes:
        if isinstance(stated, list | dict):
            raise InputError(f"is nested more deeply than it has axes; got {shown(stated)} for one cell", key)
        return [stated]
    axis = axes[0]
    if isinstance(stated, dict):
        rows = list(stated.values())
        stated = [rows[place] for place in places_of(axis, list(stated), key)]
    if not isinstance(stated, list) or len(stated) != len(axis.labels):
        got = len(stated) if isinstance(stated, list) else shown(stated)
        what = "a list" if len(axes) > 1 else "one number"
        raise InputError(f"a list needs {what} for each {axis.noun}, {len(axis.labels)} in all; got {got}", key)
    if len(axes) == 1 and not any(isinstance(item, list | dict) for item in stated):
        return stated
    return [item for row in stated for item in _items(row, axes[1:], key)]


def _axes_of_list(stated: list[Any], axes: Axes, key: str, preferred: Axes) -> Axes:
    lengths = []
    level: Any = stated
    while isinstance(level, list) and level:
        lengths.append(len(level))
        level = level[0]
    if len(lengths) == 1 and len(stated) == 1 and not varying(axes):
        return ()
    if not axes or len(lengths) > len(axes) + 1:
        raise InputError(
            f"a list needs one number for each band, {len(axes[0].labels) if axes else 1} in all; got {len(stated)}. "
            "Age bands are stated under [population], and other axes under [groups]",
            key,
        )
    if len(axes) == 1:
        return axes * len(lengths)
    fitting = list(product(*([axis for axis in axes if len(axis.labels) == length] for length in lengths)))
    chosen = [one for one in fitting if set(one) <= set(preferred) and len(set(one)) == len(one)]
    if len(fitting) == 1 or len(chosen) == 1:
        return (chosen or fitting)[0]
    size = " by ".join(map(str, lengths))
    if not fitting:
        sizes = listed(f"{axis.name} has {len(axis.labels)}" for axis in axes)
        raise InputError(f"a list of {size} matches the length of no axis: {sizes}", key)
    candidates = for_each(tuple(dict.fromkeys(axis for one in fitting for axis in one)))
    names = ", ".join(f'"{axis.name}"' for axis in fitting[-1])
    by = f"[{names}]" if len(lengths) > 1 else names
    raise InputError(
        f"a list of {size} could be {candidates.replace(' and ', ' or for each ')}; say which, as in "
        f"{{ by = {by}, values = [...] }}",
        key,
    )
