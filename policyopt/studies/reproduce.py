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
"""Each paper's reference, by the name of its model."""


@dataclass(frozen=True, eq=False)
class Reproduction:
    """One paper's figures beside ours, and its plots from our runs."""

    paper: str
    findings: list[Finding]
    sketches: list[Sketch]


def papers_named(name: str | None) -> list[str]:
    """The papers that a name stands for: a model's, or a first author's with anything after it. None means all."""
    authors = {title.split()[0].rstrip(",").lower(): paper for paper, title in PAPERS.items()}
    if name is None:
        return list(PAPERS)
    if name in PAPERS:
        return [name]
    author = str(name).lower().partition("-")[0]
    if author not in authors:
        raise InputError(unknown("paper", str(name), [*PAPERS, *authors]))
    return [authors[author]]


def reproduce_paper(paper: str, seed: int, progress: Progress) -> Reproduction:
    """Compute one paper's figures."""
    module = import_module(f"policyopt.studies.papers.{paper.replace('-', '_')}")
    findings, sketches = module.check(seed, progress)
    return Reproduction(paper, findings, sketches)
