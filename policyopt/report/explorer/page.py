"""The page itself: its data, its script and BokehJS, all in one file that asks for nothing else."""

from collections.abc import Hashable
from dataclasses import asdict, astuple, replace
from pathlib import Path

from policyopt.files.json_text import json_text
from policyopt.files.results import Summary
from policyopt.report.explorer.studies import Explored

_HERE = Path(__file__).parent
_LIBRARIES = ("bokeh.min.js", "bokeh-api.min.js")


def explorer_page(explored: Explored, summary: Summary, lead: str) -> str:
    """The page. Users' text is only in its data, and the script puts that on the page as text alone."""
    import jinja2
    from bokeh.util.paths import static_path

    assumptions: dict[Hashable, int] = {}  # each stands once, though most are in every view
    sources: dict[Hashable, int] = {}
    views = []
    for view in explored.views:
        numbered = {
            "assumptions": [assumptions.setdefault(astuple(one), len(assumptions)) for one in view.assumptions],
            "sources": [sources.setdefault(one, len(sources)) for one in view.sources],
        }
        views.append(asdict(replace(view, assumptions=[])) | numbered)
    data = {
        "dials": list(map(asdict, explored.dials)),
        "is_front": explored.is_front,
        "views": views,
        "assumptions": list(assumptions),
        "sources": list(sources),
    }
    scripts = [*(static_path() / "js" / name for name in _LIBRARIES), _HERE / "plots.js", _HERE / "explore.js"]
    template = jinja2.Environment(autoescape=True).from_string((_HERE / "explore.html").read_text(encoding="utf-8"))
    return template.render(
        summary=summary,
        lead=lead,
        data=json_text(data).replace("<", "\\u003c"),  # so that no text can end the element that holds it
        scripts=[path.read_text(encoding="utf-8") for path in scripts],
    )
