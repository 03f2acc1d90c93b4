"""The papers' main plots, from our own runs."""

from matplotlib.figure import Figure

from policyopt.report.plots.style import PALETTE, NewFigure, labelled_legend, panels, readable
from policyopt.studies.reproduce import Reproduction


def draw(papers: list[Reproduction], new_figure: NewFigure) -> dict[str, Figure]:
    """Each paper's plots, by name."""
    figures = {}
    for paper in papers:
        for sketch in paper.sketches:
            figure, cells = panels(new_figure, len(sketch.panels), 3 if len(sketch.panels) == 3 else 2, 3.6)
            figure.suptitle(sketch.title)
            for axes, (title, curves) in zip(cells, sketch.panels.items(), strict=True):
                for colour, (label, curve) in zip(PALETTE, curves.items(), strict=False):
                    joined = ".-" if len(curve[0]) < 30 else "-"
                    axes.plot(*curve, "." if label == "Observed" else joined, color=colour, label=label)
                axes.set(title=title, xlabel=sketch.across, ylabel=sketch.up, yscale="log" if sketch.log else "linear")
                axes.yaxis.set_major_formatter(readable())
            labelled = {str(line.get_label()): line for axes in cells for line in axes.lines}
            labelled_legend(figure, labelled, 4)
            figures[f"{paper.paper}-{sketch.name}"] = figure
    return figures
