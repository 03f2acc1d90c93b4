"""What a comparison over draws adds to its summary and its tables."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from policyopt.files.results import Columns, Summary, Tables
from policyopt.problem.arrays import Array
from policyopt.report.chances import Chance
from policyopt.studies.compare import Appraisal, Option
from policyopt.studies.uncertain.information import Analysis

_BY_OPTION = ("chance_best", "chance_best_error", "expected_loss", "expected_loss_error")


def decision_summary(options: Sequence[Option], analysis: Analysis) -> Summary:
    """The keys at the top of the summary."""
    draws, now = analysis.paired.draws, analysis.now
    method = {"name": "compare", "samples": len(draws.values), "spot_check_gap": analysis.paired.gap}
    summary: Summary = {"method": method | {"independent_draws": draws.clusters.count}}
    if now is None:
        return summary
    names = [one.name for one in options]
    summary |= {key: dict(zip(names, getattr(now, key).tolist(), strict=True)) for key in _BY_OPTION}
    summary |= {
        "greatest_net_benefit": names[now.leader],
        "evpi": now.evpi.amount,
        "evpi_error": now.evpi.error,
        "evppi": {name: value.amount for name, value in analysis.partial.items()},
        "evppi_error": {name: value.error for name, value in analysis.partial.items()},
        "groups": analysis.groups,
    }
    if withheld := [name for name in (*draws.names, *analysis.groups) if name not in analysis.partial]:
        summary["evppi_withheld"] = withheld
    return summary


def option_columns(appraisal: Appraisal, analysis: Analysis) -> Columns:
    """The figures of each option that come with a Monte Carlo error, for `comparison.csv` and the summary."""
    errors, harms = analysis.paired.draws.clusters.standard_error, analysis.harms
    places = analysis.paired.places
    extra = places - places[:, [appraisal.comparator]]
    columns: Columns = {}
    for axis, name in enumerate(("extra_cost", "extra_effect")):
        columns |= {name: extra[..., axis].mean(axis=0), f"{name}_error": errors(extra[..., axis])}
    columns["icer_error"] = np.full(harms.shape[1], np.nan)
    for cheaper, costlier in pairwise(appraisal.ranking.frontier):
        columns["icer_error"][costlier] = analysis.ratio_error(costlier, cheaper, appraisal.ranking.ratios[costlier])
    if now := analysis.now:
        columns["net_benefit_error"] = errors((harms - harms[:, [appraisal.comparator]]) @ [1.0, now.threshold])
        columns |= {key: getattr(now, key) for key in _BY_OPTION}
    return columns


def constraint_chances(analysis: Analysis) -> list[dict[str, Chance]]:
    """For each option, the draws that break each of its constraints."""
    return [{name: Chance.of(flags) for name, flags in one.broken.items()} for one in analysis.paired.options]


def chance_columns(chances: list[dict[str, Chance]]) -> Columns:
    """Those chances and their counts, as columns of `comparison.csv`."""
    columns: Columns = {}
    for name in dict.fromkeys(name for own in chances for name in own):
        columns[f"chance_broken.{name}"] = np.array([own[name].share if name in own else np.nan for own in chances])
        counts = [own[name].count if name in own else np.nan for own in chances]
        columns[f"chance_broken_count.{name}"] = np.array(counts)
    return columns


def decision_tables(options: Sequence[Option], analysis: Analysis) -> Tables:
    """`acceptability.csv`, `samples.csv` and, at a threshold, `information.csv`."""
    names = [one.name for one in options]
    curves = analysis.curves
    draws = analysis.paired.draws

    def joined(key: str) -> Array:
        return np.concatenate([getattr(at, key) for at in curves])

    acceptability: Columns = {
        "threshold": np.repeat([at.threshold for at in curves], len(names)),
        "option": np.tile(names, len(curves)),
        **{key: joined(key) for key in sorted(_BY_OPTION, key=lambda key: key.endswith("_error"))},
        "on_frontier": np.array([row == at.leader for at in curves for row in range(len(names))]),
    }
    samples: Columns = dict(zip(draws.names, draws.values.T, strict=True))
    for axis, kind in enumerate(("cost", "effect")):
        samples |= {f"{kind}.{name}": analysis.paired.places[:, row, axis] for row, name in enumerate(names)}
    tables = {"acceptability": acceptability, "samples": samples}
    if analysis.partial:
        tables["information"] = {
            "parameter": np.array(list(analysis.partial)),
            "evppi": np.array([value.amount for value in analysis.partial.values()]),
            "evppi_error": np.array([value.error for value in analysis.partial.values()]),
        }
    return tables
