"""A picture of each contact matrix, and of the population."""

from matplotlib.figure import Figure

from policyopt.problem.population import Population
from policyopt.report.plots.style import POLICY, NewFigure, panels, readable

MOST_LABELS = 20  # along an axis


def draw(population: Population, new_figure: NewFigure) -> dict[str, Figure]:
    figures = {}
    kept = range(0, len(population.bands), 1 + len(population.bands) // MOST_LABELS)
    labels = [population.bands[k] for k in kept]
    if population.bands and population.sizes is not None:
        figures["population"], (axes,) = panels(new_figure, 1)
        axes.bar(range(population.width), population.sizes, color=POLICY)
        axes.set(title="People by age", xlabel="Age", ylabel="People")
        axes.set_xticks(kept, labels, rotation=45, ha="right")
        axes.yaxis.set_major_formatter(readable())
    for name, matrix in population.contacts.items():
        figures[f"matrix-{name}"], (axes,) = panels(new_figure, 1, height=6)
        axes.figure.colorbar(axes.imshow(matrix, cmap="Blues", vmin=0), ax=axes, label="Contacts a day")
        axes.set(
            title=f"The matrix {name}, as it is used", xlabel="Age of the contact", ylabel="Age of the participant"
        )
        axes.set_xticks(kept, labels, rotation=45, ha="right")
        axes.set_yticks(kept, labels)
    return figures
