"""Compute the figures of the papers behind the bundled models, and set each beside the published one."""

from dataclasses import dataclass
from importlib import import_module

from policyopt.errors import InputError, unknown
from policyopt.progress import Progress
from policyopt.studies.papers.findings import Finding, Sketch

PAPERS = {
    "rogers": "Rogers (2020), arXiv:2004.12462",
    "staged-seir": "Blyuss and Kyrychko (2021), J. Theor. Biol. 110587",
    "seirq": "Piasecki, Mucha and Rosińska (2020), arXiv:2005.14532",
    "shielding": "Zhigljavsky and others (2020), arXiv:2004.01991",
}
"""By the name of the model."""


@dataclass(frozen=True, eq=False)
class Reproduction:
    paper: str
    findings: list[Finding]
    sketches: list[Sketch]


def papers_named(name: str | None) -> list[str]:
    """A paper goes by its model's name, or by its first author's with anything after it. None means all."""
    authors = {title.split()[0].rstrip(",").lower(): paper for paper, title in PAPERS.items()}
    if name is None or name in PAPERS:
        return list(PAPERS) if name is None else [name]
    if (author := str(name).lower().partition("-")[0]) not in authors:
        raise InputError(unknown("paper", str(name), [*PAPERS, *authors]))
    return [authors[author]]


def reproduce_paper(paper: str, seed: int, progress: Progress) -> Reproduction:
    return Reproduction(
        paper, *import_module(f"policyopt.studies.papers.{paper.replace('-', '_')}").check(seed, progress)
    )
