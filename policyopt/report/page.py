"""The report as one HTML page, which needs no network and runs no script."""

import base64
from dataclasses import dataclass
from pathlib import Path

from policyopt.files.results import Summary
from policyopt.report.blocks import SECTIONS, Block
from policyopt.report.presentation import Presentation

_LEADING = ("forecast", "front", "sweep", "fit", "options", "scenarios", "acceptability", "expected", "evpi", "evppi")
_PLACES = {"policy": "policy", "costs": "costs", "constraint": "prices"} | dict.fromkeys(_LEADING, "answer")
_PLACES |= dict.fromkeys(("progress", "importance", "bootstrap", "outbreaks", "influence", "spread"), "more")
_PLACES |= {"switching": "specialist"}


@dataclass(frozen=True, eq=False)
class Picture:
    """A plot, drawn."""

    name: str
    png: bytes
    description: str
    spots: list[list[float]]  # where each choice stands, as shares of the width and the height


def page(
    shown: Presentation, summary: Summary, pictures: list[Picture], whole: bool = True, only_brief: bool = False
) -> str:
    """The page, with all text escaped. Unless it is `whole`, it is a fragment whose style stays inside it."""
    import jinja2

    from policyopt.report.understood import assumptions

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["image"] = lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}"
    of_brief = [picture for picture in pictures if picture.name == "brief"]
    pictures = [picture for picture in pictures if picture.name != "brief"]
    verdict, *blocks = shown.labelled_blocks
    if shown.problem:
        blocks += assumptions(shown.problem)
    elsewhere = "epidemic" if shown.problem or "options" in summary else "more"
    sections: list[tuple[str, str, list[Block], list[Picture]]] = []
    for key, heading in SECTIONS.items():
        own = [block for block in blocks if block and block.section == key]
        drawn = [picture for picture in pictures if _PLACES.get(picture.name.partition("-")[0], elsewhere) == key]
        if own or drawn:
            sections.append((key, heading, own, drawn))
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.render(
        whole=whole,
        summary=summary,
        lead=shown.lead,
        verdict=verdict.lines,
        sound=summary["verified"] or summary["status"] == "simulated",
        warnings=summary.get("warnings", []),
        sections=sections,
        choices=shown.choices,
        brief=shown.brief,
        of_brief=of_brief,
        only_brief=only_brief,
    )
