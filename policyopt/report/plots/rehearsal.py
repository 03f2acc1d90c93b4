"""The plots of a rehearsal: the objective by truth, fans of the curves and the measures, and the posterior."""

import numpy as np
from matplotlib.figure import Figure

from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.report.plots.bands import draw_fan, end_of_interest
from policyopt.report.plots.style import BASELINE, LIMIT, POLICY, NewFigure, panels, readable, time_axis, with_unit
from policyopt.report.totals import objective_currency, shown_sign
from policyopt.report.words import in_use
from policyopt.simulation.bands import QUANTILES
from policyopt.studies.replanning.curves import Fan, titles_of
from policyopt.studies.replanning.records import Record, curve_times
from policyopt.studies.replanning.rehearsal import Rehearsal

MOST_PANELS = 12
MOMENTS = 600  # at which the measures are drawn


def draw(rehearsal: Rehearsal, new_figure: NewFigure) -> dict[str, Figure]:
    """Every plot of a rehearsal, by name."""
    problem = rehearsal.priced
    records = [truth.record for truth in rehearsal.truths if truth.record]
    policies = [truth.kept.policy for truth in rehearsal.truths if truth.record]
    fans = _fans(problem, records)
    end = end_of_interest(problem.controls, policies, list(fans.values()))
    figures = {
        "scenarios": _objectives(problem, records, new_figure),
        "policy": _measures(rehearsal.problem.definition, policies, end, new_figure),
    }
    for name, fan in fans.items():
        figures[name], (axes,) = panels(new_figure, 1)
        draw_fan(axes, fan, "truths")
        time_axis(axes, problem.clock, end)
        axes.legend()
    return figures | {"belief": _belief(rehearsal, end, new_figure)}


def _fans(problem: Definition, records: list[Record]) -> dict[str, Fan]:
    titles = titles_of(problem)
    fans = {}
    for number, name in enumerate(records[0].curves, start=1):
        bands = np.quantile([record.curves[name] for record in records], QUANTILES, axis=0)
        limit = np.median([record.limits[name] for record in records], axis=0) if name in titles else None
        key = f"{'constraint' if name in titles else 'epidemic'}-{number}"
        fans[key] = Fan(titles.get(name, name), curve_times(problem), bands, limit)
    return fans


def _objectives(problem: Definition, records: list[Record], new_figure: NewFigure) -> Figure:
    figure, (axes,) = panels(new_figure, 1)
    sign = shown_sign(problem)
    currency = objective_currency(problem)
    records = sorted(records, key=lambda one: problem.sign * np.nan_to_num(one.foresight, nan=one.objective))
    places = np.arange(1, len(records) + 1)
    ways = (
        ("fixed", "Best fixed plan", BASELINE, "s"),
        ("objective", "Re-planning", POLICY, "o"),
        ("foresight", "Foresight", "black", "_"),
    )
    for name, label, colour, marker in ways:
        axes.plot(places, [sign * getattr(one, name) for one in records], marker, color=colour, ms=5, label=label)
    broken = [(place, one.objective) for place, one in zip(places, records, strict=True) if one.broken]
    broken += [(place, one.fixed) for place, one in zip(places, records, strict=True) if one.broken_by_fixed]
    if broken:
        across, up = np.array(broken).T
        axes.plot(across, sign * up, "x", color=LIMIT, ms=9, label="Breaks a limit")
    axes.set(
        title="The objective in each truth", xlabel="Truths, in order of their objective with foresight", xticks=[]
    )
    axes.set_ylabel(with_unit("Objective", currency))
    axes.yaxis.set_major_formatter(readable(currency))
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def _measures(problem: Definition, policies: list[Policy], end: float, new_figure: NewFigure) -> Figure:
    """A fan for each of the channels that are used most, with the first truth's own path."""
    times = (np.arange(MOMENTS) + 0.5) * end / MOMENTS
    channels = problem.controls.channels
    levels = np.array([policy.at(times) for policy in policies]).transpose(2, 0, 1)
    use = np.array([in_use(channel, rows).mean() for channel, rows in zip(channels, levels, strict=True)])
    shown = sorted(np.argsort(-use, kind="stable")[: min(max(np.count_nonzero(use), 1), MOST_PANELS)])
    figure, cells = panels(new_figure, len(shown), 2 if len(shown) > 3 else 1, 2.0 if len(shown) > 1 else 3.5)
    for axes, place in zip(cells, shown, strict=True):
        channel = channels[place]
        draw_fan(axes, Fan(channel.column, times, np.quantile(levels[place], QUANTILES, axis=0)), "truths")
        axes.plot(times, levels[place, 0], color="black", linewidth=0.8, linestyle=":", label="The first truth")
        axes.set_ylim(channel.bounds.low - 0.05 * channel.span - 1e-9, channel.bounds.high + 0.05 * channel.span + 1e-9)
        time_axis(axes, problem.clock, end)
    figure.suptitle("The measures taken" + ("; the others were never used" if (use == 0).any() and use.any() else ""))
    figure.legend(*cells[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _belief(rehearsal: Rehearsal, end: float, new_figure: NewFigure) -> Figure:
    number, values, record = next((one.number, one.values, one.record) for one in rehearsal.truths if one.record)
    names = rehearsal.settings.sampler.names[:MOST_PANELS]
    reviews = np.append(rehearsal.settings.reviews(), rehearsal.problem.definition.horizon)
    beliefs = np.array([*record.beliefs, record.beliefs[-1]])
    figure, cells = panels(new_figure, len(names), 2 if len(names) > 3 else 1, 2.4 if len(names) > 1 else 3.5)
    true_values = dict(zip(rehearsal.names, values, strict=True))
    for axes, name, (low, middle, high) in zip(cells, names, beliefs.T, strict=False):
        axes.fill_between(reviews, low, high, step="post", color=POLICY, alpha=0.25, lw=0, label="90% interval")
        axes.step(reviews, middle, where="post", color=POLICY, label="Median")
        if name in true_values:
            axes.axhline(true_values[name], color="black", linestyle=":", label="The truth")
        axes.set_title(name)
        time_axis(axes, rehearsal.settings.problem.clock, end)
    figure.suptitle(f"The posterior at each review, in truth {number}")
    figure.legend(*cells[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
