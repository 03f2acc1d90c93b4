"""Turn a presentation into the files of a result. No failure to draw ever loses the answer."""

import io
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.errors import cause_of
from policyopt.files.folders import replacing
from policyopt.files.loaded import LoadedProblem
from policyopt.files.results import with_provenance, write_result
from policyopt.jobs import shared_out
from policyopt.notices import Notice
from policyopt.report.page import Picture, page
from policyopt.report.presentation import Addendum, Presentation, drawing, present_answer
from policyopt.simulation.answer import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT_FILE, BRIEF_FILE, EXPLORER_FILE = "report.html", "brief.html", "explore.html"
CHOICES = "choices"
"""The gid of the line whose points stand for a presentation's `choices`."""


@dataclass(frozen=True)
class Drawn:
    """The pictures that could be drawn, and a warning for whatever could not."""

    pictures: list[Picture]
    failures: list[Notice]


def import_matplotlib() -> None:
    """Import Matplotlib ahead of its use, if MPLBACKEND could stop that: Jupyter's backend may not be installed."""
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


def figures_of(shown: Presentation, new_figure: Callable[..., "Figure"]) -> dict[str, "Figure"]:
    """The plots by name, with its label wherever a title, an axis or an entry of a legend is a name."""
    figures = shown.draw(new_figure)
    for plot in figures.values() if shown.labels.texts else ():
        from matplotlib.text import Text

        for text in plot.findobj(Text):
            text.set_text(shown.labels(text.get_text()))
    return figures


def draw_pictures(shown: Presentation) -> Drawn:
    """Draw the plots as PNGs, in Matplotlib's default style with ours over it, whatever a matplotlibrc says."""
    drawn = Drawn([], [])
    try:
        import_matplotlib()
        from matplotlib import figure, rc_context, rcdefaults, rcParams

        from policyopt.report.plots.style import STYLE

        with rc_context():
            rcdefaults()
            rcParams.update(STYLE)
            calls = [partial(_picture_if_possible, *pair) for pair in figures_of(shown, figure.Figure).items()]
            for _, made in sorted(shared_out(calls, len(calls) // 2, interruptible=False)):
                if isinstance(made, Picture):
                    drawn.pictures.append(made)
                else:
                    drawn.failures.append(made)
    except Exception as error:
        drawn.failures.append(_not_drawn("the plots", error))
    return drawn


def _picture_if_possible(name: str, plot: "Figure") -> Picture | Notice:
    try:
        return _picture(name, plot)
    except Exception as error:
        return _not_drawn(f"{name}.png", error)


def _picture(name: str, plot: "Figure") -> Picture:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    plot.set_dpi(120)
    file = io.BytesIO()
    # `savefig` would draw everything twice.
    FigureCanvasAgg(plot).print_png(file, metadata={"Software": None})  # type: ignore[no-untyped-call]
    lines = [line for axes in plot.axes for line in axes.lines if line.get_gid() == CHOICES]
    spots = [(line.get_transform() - plot.transFigure).transform(line.get_xydata()).tolist() for line in lines]
    titles = [plot.get_suptitle(), *(axes.get_title("left") for axes in plot.axes)]
    return Picture(name, file.getvalue(), "; ".join(filter(None, titles)) or name, spots[0] if spots else [])


def _not_drawn(what: str, error: Exception) -> Notice:
    return Notice("not-drawn", f"Could not make {what} ({cause_of(error)}). The answer and its tables are unaffected.")


def addendum_of(shown: Presentation) -> Addendum | Notice | None:
    """Any addendum, or the warning that it could not be made."""
    try:
        return shown.addendum() if shown.addendum else None
    except Exception as error:
        return _not_drawn("fragility.csv", error)


def with_warnings(summary: dict[str, Any], notices: list[Notice]) -> dict[str, Any]:
    """A summary with further warnings after its own."""
    return summary | {"warnings": [*summary.get("warnings", []), *map(asdict, notices)]} if notices else summary


def write_files(folder: Path, shown: Presentation, summary: dict[str, Any], drawn: Drawn) -> list[Notice]:
    """Write a result's files, and return a warning for each plot or page that could not be made."""
    for picture in drawn.pictures:
        (folder / f"{picture.name}.png").write_bytes(picture.png)
    failures = list(drawn.failures)
    wanted = {EXPLORER_FILE: shown.explored, REPORT_FILE: True, BRIEF_FILE: shown.brief}
    for name in filter(wanted.get, wanted):
        try:
            text = _page(name, shown, with_warnings(summary, failures), drawn.pictures).encode()
        except Exception as error:
            failures.append(_not_drawn(name, error))
        else:
            (folder / name).write_bytes(text)
    write_result(folder, shown.problem, shown.tables, with_warnings(summary, failures))
    return failures


def _page(name: str, shown: Presentation, summary: dict[str, Any], pictures: list[Picture]) -> str:
    if name == EXPLORER_FILE and shown.explored:
        from policyopt.report.explorer.page import explorer_page

        return explorer_page(shown.explored(), summary, shown.lead)
    return page(shown, summary, pictures, only_brief=name == BRIEF_FILE)


def write_check(folder: Path, problem: LoadedProblem, text: str) -> None:
    """Write what `check` understood, with pictures of the population, the contact matrices and the series."""
    drawn = draw_pictures(Presentation(problem, {}, {}, "", [], drawing("inputs", problem.definition)))
    paragraphs = [text, *(f"warning ({notice.code}): {notice.message}" for notice in drawn.failures)]
    with replacing(folder, "check") as new:
        for picture in drawn.pictures:
            (new / f"{picture.name}.png").write_bytes(picture.png)
        (new / "check.txt").write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")
        summary = with_provenance({"command": "check", "problem": problem.name}, 0, 0.0)
        write_result(new, None, {}, with_warnings(summary, drawn.failures))


def rendered(command: str, problem: LoadedProblem, answer: Answer, seed: int, seconds: float) -> dict[str, bytes]:
    """A result's files by name, for a worker that shares no disk with whoever keeps them."""
    shown = present_answer(command, problem, answer)
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), shown, with_provenance(shown.summary, seed, seconds), draw_pictures(shown))
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}
