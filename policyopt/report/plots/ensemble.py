"""The plots of stochastic runs: quantile bands around the equations, and how many each run infects."""

import numpy as np
from matplotlib.figure import Figure

from policyopt.problem.definition import Definition
from policyopt.report.plots.answer import Plots
from policyopt.report.plots.fans import fans
from policyopt.report.plots.style import LIMIT, POLICY, NewFigure, panels, readable
from policyopt.simulation.answer import Answer
from policyopt.simulation.stochastic.ensemble import Ensemble


def draw(problem: Definition, answer: Answer, ensemble: Ensemble, new_figure: NewFigure) -> dict[str, Figure]:
    """Every plot of stochastic runs, by name."""
    figures = fans(Plots(problem, answer, new_figure), ensemble.times, ensemble.bands, "runs", "Deterministic")
    figures["outbreaks"], (axes,) = panels(new_figure, 1)
    early = ensemble.died_early
    edges = np.histogram_bin_edges(ensemble.infections, 50)
    parts = [ensemble.infections[~early], ensemble.infections[early]]
    axes.hist(
        parts, edges.tolist(), stacked=True, color=[POLICY, LIMIT], label=["Took off, or goes on", "Died out early"]
    )
    axes.set(title="People infected in each run", xlabel="Infections", ylabel="Runs")
    axes.xaxis.set_major_formatter(readable())
    if early.any():
        axes.legend()
    return figures
