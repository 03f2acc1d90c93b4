"""Load a problem: gather its layers, read its tables and check the whole."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from policyopt.epidemics import MODELS
from policyopt.errors import InputError, unknown
from policyopt.files.alignment import align_tables
from policyopt.files.country import in_country
from policyopt.files.layers import (
    PROBLEM_FILE,
    Layer,
    find_problem,
    no_such_key,
    read_layers,
    settings_layer,
    source_at,
)
from policyopt.files.lint import likely_mistakes, naming_misplaced_keys, refuse_idle_names, refuse_misplaced
from policyopt.files.loaded import LoadedProblem, Statement
from policyopt.files.sources import Source, policy_file, read_tables, reading_notices
from policyopt.problem.arrays import Symbolic
from policyopt.problem.clock import read_clock
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition, define, minimising
from policyopt.problem.groups import read_groups
from policyopt.problem.model import Model, document_of
from policyopt.problem.section import Document, Section
from policyopt.tables.policies import read_policy
from policyopt.tables.reader import read_cells

EARLIER_FILE = re.compile(r"earlier-(\d+)\.toml")
PRICE_LIST_KEYS = ("title", "sources", "currency", "parameters", "limits", "costs")
# The default folder of each of these commands is results/<problem>/<command>.
_COMMANDS = ("solve", "simulate", "export", "fit", "search", "stress", "sweep", "tradeoff", "forecast", "backtest")


def load_problem(
    problem: str | Path | Model | LoadedProblem, settings: Mapping[str, Any], unset: Iterable[str], origin: str
) -> LoadedProblem:
    """Load a problem, with `settings` applied and the keys in `unset` removed. Errors call the settings `origin`."""
    name, source, statement = _begin(problem)
    changes = settings_layer(settings, origin)
    statement = _with_price_list(_with_model(replace(statement, stated=changes.over(statement.stated)), source), source)
    for key in unset:
        statement = _unset(statement, key)
    with statement.merged().blamed(source), naming_misplaced_keys(statement.stated.document):
        refuse_misplaced(statement.stated, statement.defaults())
        stated, model = (
            replace(layer, document=read_tables(layer.document)) for layer in (statement.stated, statement.model)
        )
        statement = replace(statement, stated=stated, model=model)
        if (merged := statement.merged()).has("population.country"):
            statement = replace(statement, stated=in_country(stated, merged, _still_local(statement)))
        definition = define(align_tables(_with_earlier_start(statement.merged().document)))
        refuse_idle_names(statement.stated, changes, statement.model, statement.prices, definition)
    notices = (*statement.merged().warnings, *reading_notices(definition), *likely_mistakes(definition))
    return LoadedProblem(name, source, statement, definition, notices)


def with_totals(problem: LoadedProblem, texts: Sequence[str], origin: str) -> tuple[Definition, dict[str, Symbolic]]:
    """The problem with the first of these expressions as its objective, and each of them as part of its graph."""
    if len(set(texts)) < len(texts):
        raise InputError("the same expression is there twice", source=origin)
    document = problem.definition.document
    names = [f"_total_{index}" for index in range(len(texts))]
    outcomes = document.get("outcomes", {}) | dict(zip(names, texts, strict=True))
    try:
        definition = define(minimising(document, texts[0]) | {"outcomes": outcomes})
    except InputError as error:
        raise InputError(error.message, source=origin) from None
    graph = definition.graph
    for name, text in zip(names, texts, strict=True):
        if name not in graph.outcomes:
            raise InputError(f'"{text}" has a value for each band; add them up with sum()', source=origin)
    for name in names:
        del definition.parametric.outcomes[name]
    return definition, {text: graph.outcomes.pop(name) for name, text in zip(names, texts, strict=True)}


def _still_local(statement: Statement) -> list[str]:
    """The inputs that a bundled model and price list take from the UK, and that the user has left as they are."""
    local = MODELS[statement.model_name].local if statement.model_name else {}
    left = [words for name, words in local.items() if not statement.stated.has(f"parameters.{name}")]
    return [*left, "the prices"] if statement.prices.document.get("currency") == "£" else left


def _begin(problem: str | Path | Model | LoadedProblem) -> tuple[str, str, Statement]:
    """A problem's name, its source for error messages, and its layers before any settings."""
    if isinstance(problem, LoadedProblem):
        return problem.name, problem.source, problem.statement
    if isinstance(problem, Model):
        return "model", "the model", Statement(Layer.of(document_of(problem), "the model", Path()))
    if not isinstance(problem, str | Path):
        raise InputError(f"a problem is a name, a path or a Model; got {type(problem).__name__}")
    path = find_problem(str(problem), Path())
    name = path.stem
    if path.name == PROBLEM_FILE:  # a result's problem is named after its folder, as in results/<name>/solve
        folder = path.resolve().parent
        name = folder.parent.name if folder.name in _COMMANDS else folder.name
    return name, str(path), Statement(read_layers(path))


def _with_model(statement: Statement, source: str) -> Statement:
    stated = statement.stated
    with stated.blamed(source):
        use = source_at(stated, "model") or (Source(statement.model_name, Path()) if statement.model_name else None)
        if use is None:
            if stated.has("model.options"):
                raise InputError("only a bundled model has options", "model.options")
            return statement
        if use.name not in MODELS:
            if not Path(use.name).suffix:
                raise InputError(unknown("model", use.name, MODELS), "model.use")
            below = read_layers(use.find("problems", "model", "model.use"))
            if (inner := source_at(below, "model")) is not None and inner.name not in MODELS:
                raise InputError("a model file can itself use only a bundled model", "model.use")
            return _with_model(replace(statement, stated=stated.without("model.use").over(below)), source)
        bundled = MODELS[use.name]
        section = Section(stated.document).section("model")
        if "version" in section and section.number("version") != bundled.version:
            raise InputError(
                f'this policyopt has version {bundled.version} of "{use.name}"; got {section["version"]}',
                "model.version",
            )
        built = bundled.build(section.section("options"))
    model = Layer.of(document_of(built), f'the model "{use.name}"', Path())
    stated = stated.without("model.use").without("model.version")
    return replace(statement, stated=stated, model=model, model_name=use.name)


def _with_price_list(statement: Statement, source: str) -> Statement:
    with statement.stated.blamed(source):
        use = source_at(statement.stated, "costs")
        if use is None:
            return statement
        path = use.find("costs", "price list", "costs.use")
    prices = Layer.read(path)
    with prices.blamed(str(path)):
        Section(prices.document).allow(*PRICE_LIST_KEYS)
        if prices.has("costs.use"):
            raise InputError("a price list cannot use another", "costs.use")
    return replace(statement, stated=statement.stated.without("costs.use"), prices=prices)


def _with_earlier_start(document: Document) -> Document:
    """Put an earlier result's state at a chosen time, or its run until then, in place of the keys that name it."""
    start = Section(document).section("start")
    continues = start.flag("continue", False)
    if "result" not in start and "time" not in start:
        if continues:
            raise InputError("needs start.result and start.time, to say which run is continued", "start.continue")
        return document
    from policyopt.files.earlier import earlier_run, start_at

    time = start.allow("result", "time", "continue").number("time")
    earlier, policy = _earlier_result(start["result"], continues)
    clock = earlier.definition.clock
    inherited: Document = {"time_unit": clock.unit}
    if clock.start is not None:
        inherited["start_date"] = (
            clock.start if continues else clock.date(min(max(time, 0), earlier.definition.horizon))
        )
    own = read_clock(Section(inherited | document), 0)
    if own.unit != clock.unit:
        raise InputError(f"the earlier result counts time in {clock.unit}s, and so must this problem", "time_unit")
    if "groups" in document and read_groups(Section(document)) != earlier.definition.population.groups:
        raise InputError("must be those of the earlier result, in the same order", "groups")
    if not continues:
        return inherited | document | {"start": start_at(earlier, policy, time)}
    if clock.start is not None and own.start != clock.start:
        raise InputError(f"a continued run keeps the date of its first start, {clock.start}", "start_date")
    if isinstance(document.get("horizon"), dict) or earlier.definition.controls.ends_freely:
        raise InputError(
            "a run with a free horizon cannot be continued; give both problems a fixed horizon", "start.continue"
        )
    if time >= (horizon := Section(document).number("horizon")):
        raise InputError(
            f"must come before the horizon, {horizon:g}, which counts from the first start; got {time:g}", "start.time"
        )
    run = earlier_run(earlier, policy, time)
    while run is None and earlier.definition.begin:
        earlier = earlier.definition.start["result"].source
    keys = {"result": run, "time": time, "continue": True} if run else earlier.definition.start
    return inherited | document | {"start": keys}


def _earlier_result(source: Source, continues: bool) -> tuple[LoadedProblem, Policy]:
    """A result folder's problem and policy. A saved continued run names the files of its own past instead."""
    path = source.find("problems", "result", "start.result")
    saved = continues and EARLIER_FILE.fullmatch(path.name)
    if not (saved or path.is_dir()):
        raise InputError(f'must be a result folder; got "{source.name}"', "start.result")
    # Each saved past has a lower number than what continues it, so none can lead back to itself.
    if own := Section(read_layers(find_problem(str(path), Path())).document).section("start").data.get("result"):
        before = EARLIER_FILE.fullmatch(own.name)
        if not before or (saved and int(before[1]) >= int(saved[1])):
            message = "this folder's problem names a result of its own, so it is not as policyopt saved it"
            raise InputError(message, "start.result")
    problem = load_problem(path, {}, (), "")
    table = read_policy(read_cells(path.with_suffix(".policy.csv") if saved else policy_file(path)))
    return problem, problem.definition.controls.given(table)


def _unset(statement: Statement, key: str) -> Statement:
    """Remove a key that the problem states. Any default from its model or price list then applies."""
    stated, prices, model = statement.stated, statement.prices, statement.model
    if key == "costs.use" and prices.document:
        return replace(statement, prices=Layer())
    if not (stated.has(key) or prices.has(key)):
        message = f'"{key}" is part of the model; it can be set, but not removed' if model.has(key) else ""
        raise InputError(message or no_such_key(key, stated, prices), source="unset")
    keep_default = stated.has(key) and key.startswith("parameters")
    return replace(statement, stated=stated.without(key), prices=prices if keep_default else prices.without(key))
