"""Each assumption of a problem, beside where it comes from."""

from dataclasses import dataclass
from pathlib import Path

from policyopt.files.loaded import LoadedProblem
from policyopt.problem.section import Section
from policyopt.report.understood import channel_lines, flow_lines, parameter_text, sources, stated_text, table_credits

SINGLE_KEYS = ("horizon", "start_date", "minimize", "maximize")
TABLES = ("parameters", "population", "contacts", "groups", "start", "controls", "decisions", "constraints", "costs")
_COMMAND = {"--over": "This sweep", "--set": "A setting", "settings": "A setting", "the policy's rules": "The policy"}


@dataclass(frozen=True)
class Assumption:
    """One row of the page's last table."""

    name: str
    value: str
    source: str


def assumptions_of(problem: LoadedProblem) -> list[Assumption]:
    """What the problem states, from its own parameters down to the model's flows."""
    definition = problem.definition
    top = Section(definition.document)
    stated = {key: stated_text(top[key]) for key in SINGLE_KEYS if key in top}
    for table in (*TABLES, "outcomes"):
        stated |= {f"{table}.{name}": stated_text(value) for name, value in top.section(table).data.items()}
    for name, value in top.section("parameters").data.items():
        worked_out = parameter_text(definition, name)
        is_formula = isinstance(value, str) and name in definition.parameters
        stated[f"parameters.{name}"] = f"{worked_out}, from {value}" if is_formula else worked_out
    stated = {key: text for key, text in stated.items() if key.removeprefix("parameters.") not in definition.unused}
    by_control = definition.controls.by_control()
    for table in ("controls", "decisions"):
        for name in top.section(table):
            stated[f"{table}.{name}"] = "\n".join(channel_lines(by_control[name], definition.clock.unit))
    starts = top.section("model").section("compartments").data
    stated["model.compartments"] = "\n".join(f"{name} starts at {stated_text(one)}" for name, one in starts.items())
    stated["model.flows"] = "\n".join(flow_lines(top))
    origins = problem.statement.merged().origins
    credits = table_credits(problem)
    statement = problem.statement
    citations = [text for layer in (statement.stated, statement.prices) for text in layer.document.get("sources", [])]
    found = []
    for key, text in stated.items():
        tables = [credit for own, credit in credits if _is_within(own, key)]
        stating = [_source(problem, origin) for own, origin in origins.items() if _is_within(own, key) and own != key]
        cited = [text.partition(":")[2].strip() for text in citations if _cites(text, key)]
        is_own = not any(origins.get(own) in _COMMAND for own in origins if _is_within(own, key))
        named = tables or (cited if is_own else []) or stating or [_source(problem, origins.get(key, problem.source))]
        name = definition.labels(key.removeprefix("parameters."))
        value = "a table" if tables and not key.startswith(("parameters.", "controls.")) else text
        found.append(Assumption(name, value, "; ".join(dict.fromkeys(named))))
    return [one for one in found if one.value]


def _cites(source: str, key: str) -> bool:
    """Whether one of `sources` is about a key, as "beta, gamma: Smith (2020)" is about two parameters."""
    names, colon, _ = source.partition(":")
    return bool(colon) and bool({key, key.removeprefix("parameters.")} & {name.strip() for name in names.split(",")})


def _is_within(key: str, outer: str) -> bool:
    return key == outer or key.startswith(f"{outer}.")


def _source(problem: LoadedProblem, origin: str) -> str:
    """What a reader is to call whatever stated a key. A file goes by its name, since the page may be sent on."""
    statement = problem.statement
    if origin in statement.model.origins.values():
        return sources(problem)[0]
    if origin in statement.prices.origins.values():
        return f"The prices: {statement.prices.document.get('title') or Path(origin).name}"
    return _COMMAND.get(origin) or ("Stated in Python" if origin == "the model" else f"Stated in {Path(origin).name}")
