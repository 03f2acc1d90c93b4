"""A picture of each contact matrix, and of the population."""

from matplotlib.figure import Figure

from policyopt.problem.axes import Axis
from policyopt.problem.population import Population
from policyopt.report.plots.style import POLICY, NewFigure, panels, readable

MOST_LABELS = 20  # along an axis


def draw(population: Population, new_figure: NewFigure) -> dict[str, Figure]:
    figures = {}
    for axis in population.axes if population.sizes is not None else ():
        name = "population" if axis is population.axes[0] else f"population-by-{axis.name}"
        figures[name], (axes,) = panels(new_figure, 1)
        axes.bar(range(len(axis.labels)), population.sizes_by(axis), color=POLICY)
        axes.set(title=f"People by {axis.name}", xlabel=axis.name.capitalize(), ylabel="People")
        axes.set_xticks(*_ticks(axis), rotation=45, ha="right")
        axes.yaxis.set_major_formatter(readable())
    for name, matrix in population.contacts.items():
        axis = population.contact_axes[name]
        figures[f"matrix-{name}"], (axes,) = panels(new_figure, 1, height=6)
        axes.figure.colorbar(axes.imshow(matrix, cmap="Blues", vmin=0), ax=axes, label="Contacts a day")
        axes.set_title(f"The matrix {name}, as it is used")
        axes.set(
            xlabel=f"{axis.name.capitalize()} of the contact", ylabel=f"{axis.name.capitalize()} of the participant"
        )
        axes.set_xticks(*_ticks(axis), rotation=45, ha="right")
        axes.set_yticks(*_ticks(axis))
    return figures


def _ticks(axis: Axis) -> tuple[range, list[str]]:
    kept = range(0, len(axis.labels), 1 + len(axis.labels) // MOST_LABELS)
    return kept, [axis.labels[k] for k in kept]
