"""Fan charts: the bands within which most runs or samples lie."""

from matplotlib.figure import Figure

from policyopt.problem.arrays import Array
from policyopt.problem.definition import Chart
from policyopt.report.plots.answer import Plots
from policyopt.report.plots.bands import draw_bands
from policyopt.report.plots.style import panels
from policyopt.simulation.stochastic.batch import INFECTED


def fans(plots: Plots, times: Array, bands: dict[str, Array], what: str, plain: str) -> dict[str, Figure]:
    """The policy, and a fan for the infected and for each chart. `plain` names the dotted curve, which is the run's."""
    problem, run = plots.problem, plots.run
    charts = [chart for chart in plots.charts if chart.show in bands]
    if INFECTED in bands:
        high = bands[INFECTED][-1]
        plots.end = min(max(plots.end, 1.1 * times[high >= 0.005 * high.max()][-1]), problem.horizon)
        charts.insert(0, Chart("infections", "Infected at any one time", INFECTED, "", None))
    else:
        charts += [Chart(f"members-{k + 1}", name, name, "", None) for k, name in enumerate(problem.graph.states.index)]
    figures = {"policy": plots.policy()} if plots.measures else {}
    infected = run.infected.sum(axis=1) if problem.graph.states.infected else None
    for chart in charts:
        figures[chart.name], (axes,) = panels(plots.new_figure, 1)
        draw_bands(axes, times, bands[chart.show], what)
        if (curve := run.trajectory.get(chart.show, infected)) is not None:
            axes.plot(plots.times, curve, color="black", linestyle=":", label=plain)
        axes.set(
            title=chart.title, ylabel=plots.members if chart.show == INFECTED else problem.labels.in_words(chart.show)
        )
        plots.finish(axes, chart)
    return figures
