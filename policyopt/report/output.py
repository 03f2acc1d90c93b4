"""Turn a presentation into the files of a result."""

import io
import tempfile
from pathlib import Path
from typing import Any

from policyopt.files.folders import replacing
from policyopt.files.problems import Problem
from policyopt.files.results import stamped, write_result
from policyopt.report.page import Picture, page
from policyopt.report.presentation import Presentation, drawing, present_answer
from policyopt.simulation.answer import Answer

REPORT_FILE = "report.html"
CHOICES = "choices"
"""The gid of the line whose points stand for a presentation's `choices`."""


def pictures(shown: Presentation) -> list[Picture]:
    from matplotlib import figure, rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from policyopt.report.plots.style import STYLE

    found = []
    with rc_context(STYLE):
        for name, plot in shown.draw(figure.Figure).items():
            plot.set_dpi(120)
            # `savefig` would draw everything twice.
            FigureCanvasAgg(plot).print_png(file := io.BytesIO(), metadata={"Software": None})  # type: ignore[no-untyped-call]
            lines = [line for axes in plot.axes for line in axes.lines if line.get_gid() == CHOICES]
            spots = [(line.get_transform() - plot.transFigure).transform(line.get_xydata()).tolist() for line in lines]
            titles = [plot.get_suptitle(), *(axes.get_title("left") for axes in plot.axes)]
            found.append(
                Picture(name, file.getvalue(), "; ".join(filter(None, titles)) or name, spots[0] if spots else [])
            )
    return found


def write_files(folder: Path, shown: Presentation, summary: dict[str, Any]) -> None:
    drawn = pictures(shown)
    for picture in drawn:
        (folder / f"{picture.name}.png").write_bytes(picture.png)
    (folder / REPORT_FILE).write_text(page(shown, summary, drawn), encoding="utf-8")
    write_result(folder, shown.problem, shown.tables, summary)


def write_check(folder: Path, problem: Problem, text: str) -> None:
    shown = Presentation(problem, {}, {}, "", [], drawing("matrices", problem._definition.population))
    with replacing(folder, "check") as new:
        for picture in pictures(shown):
            (new / f"{picture.name}.png").write_bytes(picture.png)
        (new / "check.txt").write_text(f"{text}\n", encoding="utf-8")
        write_result(new, None, {}, stamped({"command": "check", "problem": problem.name}, 0, 0.0))


def rendered(command: str, problem: Problem, answer: Answer, seed: int, seconds: float) -> dict[str, bytes]:
    """A result's files by name, for a worker that shares no disk with whoever keeps them."""
    shown = present_answer(command, problem, answer)
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), shown, stamped(shown.summary, seed, seconds))
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}
