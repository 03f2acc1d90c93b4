"""The plots of stochastic runs: quantile bands around the equations, and how many each run infects."""

import numpy as np
from matplotlib.figure import Figure

from policyopt.problem.definition import Chart, Definition
from policyopt.report.plots.answer import Plots
from policyopt.report.plots.style import LIMIT, POLICY, NewFigure, panels, readable
from policyopt.simulation.answer import Answer
from policyopt.simulation.stochastic.batch import INFECTED
from policyopt.simulation.stochastic.ensemble import Ensemble


def draw(problem: Definition, answer: Answer, ensemble: Ensemble, new_figure: NewFigure) -> dict[str, Figure]:
    plots, run = Plots(problem, answer, new_figure), answer.run
    high = ensemble.bands[INFECTED][-1]
    plots.end = min(max(plots.end, 1.1 * ensemble.times[high >= 0.005 * high.max()][-1]), problem.horizon)
    figures = {"policy": plots.policy()} if problem.controls.levers else {}
    infected = run.infected.sum(axis=1) if problem.graph.states.infected else None
    for chart in (Chart("infections", "Infected at any one time", INFECTED, "", None), *plots.charts):
        figures[chart.name], (axes,) = panels(new_figure, 1)
        bands = ensemble.bands[chart.show]
        for low, high, shade, label in ((0, 4, 0.15, "90% of runs"), (1, 3, 0.3, "Half of runs")):
            axes.fill_between(
                ensemble.times, bands[low], bands[high], color=POLICY, alpha=shade, linewidth=0, label=label
            )
        axes.plot(ensemble.times, bands[2], color=POLICY, label="Median")
        if (curve := run.trajectory.get(chart.show, infected)) is not None:
            axes.plot(plots.times, curve, color="black", linestyle=":", label="The equations")
        axes.set(title=chart.title, ylabel=chart.show.replace("_", " "))
        plots.finish(axes, chart)

    figures["outbreaks"], (axes,) = panels(new_figure, 1)
    early, edges = ensemble.died_early, np.histogram_bin_edges(ensemble.infections, 50)
    parts = [ensemble.infections[~early], ensemble.infections[early]]
    axes.hist(
        parts, edges.tolist(), stacked=True, color=[POLICY, LIMIT], label=["Took off, or goes on", "Died out early"]
    )
    axes.set(title="People infected in each run", xlabel="Infections", ylabel="Runs")
    axes.xaxis.set_major_formatter(readable())
    if early.any():
        axes.legend()
    return figures
