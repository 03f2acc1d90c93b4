"""Find labels for names that the problem does not have."""

from collections.abc import Iterator

from policyopt.errors import unknown
from policyopt.notices import Notice
from policyopt.problem.definition import Definition
from policyopt.problem.observed import name_of, observed_sections
from policyopt.problem.section import Section


def unused_labels(problem: Definition) -> Iterator[Notice]:
    """Warn of each unused label. It is not an error, since a file may remove a name that the one it extends labels."""
    if not problem.labels.texts:
        return
    graph = problem.graph
    top = Section(problem.document)
    series = [*observed_sections(top), *observed_sections(top, "replan")]
    names = [*top.section("parameters"), *graph.states.names, *graph.observables, *graph.costs, *graph.outcomes]
    names += [*top.section("outcomes"), *top.section("constraints"), *problem.controls.by_control()]
    names += map(name_of, series)
    for name in problem.labels.texts:
        if name.partition("[")[0] not in names:
            yield Notice("unused-label", f"labels.{name} has no effect: {unknown('name', name, names)}")
