"""Fit a problem to its series, check the fit with the simulator, and find its confidence intervals by the bootstrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.files.loaded import LoadedProblem
from policyopt.files.problems import load_problem
from policyopt.inference.series import check_chances
from policyopt.integrators.mesh import MAX_STEPS, Mesh, refine
from policyopt.jobs import Jobs, one_thread
from policyopt.notices import Notice
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Section
from policyopt.problem.uncertainty import JointDistribution
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Details, Status
from policyopt.simulation.diagnostics import epidemic_warnings
from policyopt.simulation.run import REPRODUCTION, Run, observed_curve, reproduction_numbers, simulate
from policyopt.studies.fitting import estimator as estimating
from policyopt.studies.fitting.diagnostics import CONFIDENCE_INTERVAL, parameter_warnings, residual_warnings
from policyopt.studies.fitting.estimator import Estimator, LocalFit
from policyopt.studies.fitting.predictor import Predictor, mesh_for, moving_pulses
from policyopt.studies.fitting.series import Series, read_observed
from policyopt.studies.fitting.timetables import FittedTable
from policyopt.studies.fitting.unknowns import TRIAL_PLACES, Unknowns, read_unknowns
from policyopt.wording import listed

STARTS = 8
SAMPLES, MAX_SAMPLES, SAMPLES_IN_A_JOB = 200, 100_000, 25  # of the bootstrap
FIRST_HALVINGS, MOST_HALVINGS = 4, 7  # of the step: before the search, and in all
CURVE_TOLERANCE = 2e-5  # the relative gap from the simulator's curves, above which the step is halved
SAME_LIKELIHOOD = 0.01  # a difference in its logarithm that counts as none
MOST_WITHOUT_WORKERS = 3e7  # operations over all the samples. For fewer, starting workers takes longer than it saves


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted problem, its curves, and what the bootstrap found."""

    problem: LoadedProblem  # with the fitted values in it
    answer: Answer
    series: list[Series]
    curves: list[Array]  # the simulator's, at each series' times
    spreads: list[float]
    samples: dict[str, Array]  # the bootstrap's fitted values, and the uncertain ones that it drew
    bands: list[Array]  # the interval of each curve: two rows, or none without a bootstrap
    tables: list[FittedTable]  # the parameters over time that were fitted
    unseen: dict[str, list[float]]  # the range of each unknown on which no observation depends

    @property
    def negative_log_likelihood(self) -> float:
        each = zip(self.series, self.curves, self.spreads, strict=True)
        return sum(one.negative_log_likelihood(one.values, curve, spread) for one, curve, spread in each)

    @property
    def intervals(self) -> dict[str, list[float]]:
        if not self.samples:
            return {}
        return {
            name: np.quantile(self.samples[name], CONFIDENCE_INTERVAL).tolist() for name in self.answer.decisions
        } | self.unseen


def fit_problem(problem: LoadedProblem, seed: int, progress: Progress) -> Fit:
    """The maximum-likelihood fit of a problem's `[fit]`."""
    definition = problem.definition
    top = Section(definition.document)
    if definition.begin:
        raise InputError(
            "a continued run cannot be fitted, because its past is fixed; fit the whole run", "start.continue"
        )
    pairs = zip(observed_sections(top), definition.graph.observed, strict=True)
    series = [read_observed(keys, observed.value, definition) for keys, observed in pairs]
    if not series:
        raise InputError("there is nothing to fit to; give each series an `expression` and a `source`", "fit.observed")
    unknowns = read_unknowns(definition)
    points = sum(len(one.compared(one.values)) for one in series)
    if points < len(unknowns.labels) + 2:
        raise InputError(
            f"has too few points: {points}, where this fit needs {len(unknowns.labels) + 2}; add rows, "
            "or fit fewer parameters",
            "fit.observed",
        )
    table = top.section("fit")
    count = table.count("bootstrap", MAX_SAMPLES, least=0) if "bootstrap" in table else SAMPLES
    of_drift = [drift.sd for drift in definition.drifts.values()]
    others = [name for name in definition.uncertainty if name not in (*unknowns.sizes, *of_drift)] if count else []
    joint = JointDistribution({name: definition.uncertainty[name] for name in others})
    rows = joint.quantiles(np.random.default_rng(seed).random((joint.dimensions, count)).T)
    drawn = dict(zip(others, rows.T, strict=True))
    with one_thread():
        fitter = _Fitter(definition, unknowns, series, drawn, seed, progress)
        estimator = fitter.fit()
        found = fitter.found
        unknowns = estimator.unknowns
        best = found[0]
        values = unknowns.values(best.z)
        for keys, one, curve in zip(observed_sections(top), series, best.curves, strict=True):
            if one.trials is not None:
                check_chances(curve, one.times, definition.clock, keys.at("expression"), "at the best fit")
        status, reason = fitter.verdict()
        refits = _bootstrap(definition, estimator, best, rows, seed, progress) if status == "optimal" else []
    kept = [index for index, one in enumerate(refits) if one.converged]
    boxes = np.array([refits[index].z for index in kept])
    fitted = load_problem(problem, unknowns.settings(values), (), "the fit")
    run = simulate(fitted.definition, fitted.definition.controls.fixed())
    curves = _simulated(run, series)
    if REPRODUCTION not in run.trajectory:
        numbers = reproduction_numbers(run.watch, run.trajectory["time"])
        if numbers is not None:
            run.trajectory[REPRODUCTION] = numbers
    notices = [*epidemic_warnings(fitted.definition, run, optimised=False), *parameter_warnings(unknowns, best, boxes)]
    for one, curve, spread in zip(series, curves, best.spreads, strict=True):
        notices += residual_warnings(one, curve, spread, len(values) / len(series))
    if definition.drifts:
        message = (
            f"A fit holds {listed(definition.drifts)} constant and ignores `drift`. Use `forecast` to allow for it."
        )
        notices.append(Notice("drift-ignored", message))
    if len(kept) < len(refits):
        notices.append(
            Notice(
                "bootstrap-failures", f"{len(refits) - len(kept)} of {count} bootstrap refits failed, and are left out."
            )
        )
    method: Details = {
        "name": "fit",
        "starts": len(found),
        "steps": estimator.predictor.mesh.steps,
        "curve_gap": fitter.gap,
        "samples": len(kept),
    }
    method["starts_at_best"] = sum(
        bool(one.negative_log_likelihood <= best.negative_log_likelihood + SAME_LIKELIHOOD) for one in found
    )
    decisions = dict(zip(unknowns.labels, values.tolist(), strict=True))
    samples = dict(zip(unknowns.labels, np.array([unknowns.values(z) for z in boxes]).T, strict=False))
    return Fit(
        problem=fitted,
        answer=Answer(status, run, run, notices, method, status == "optimal", reason, decisions),
        series=series,
        curves=curves,
        spreads=best.spreads,
        samples=samples and samples | {name: row[kept] for name, row in drawn.items()},
        bands=[
            np.quantile([refits[k].curves[i] for k in kept], CONFIDENCE_INTERVAL, axis=0)
            for i in range(len(series))
            if kept
        ],
        tables=unknowns.tables,
        unseen={
            unknowns.labels[k]: [float(unknowns.low[k]), float(unknowns.high[k])] for k in np.flatnonzero(best.unseen)
        },
    )


class _Fitter:
    """Searches for the likeliest values, and halves the step until the simulator agrees with the fitted curves."""

    def __init__(
        self,
        problem: Definition,
        unknowns: Unknowns,
        series: list[Series],
        others: dict[str, Array],
        seed: int,
        progress: Progress,
    ) -> None:
        """`others` are the bootstrap's draws of each uncertain parameter that is not fitted."""
        self._problem = problem
        self._unknowns = unknowns
        self._series = series
        self._seed = seed
        self._progress = progress
        self._names = [*map(unknowns.parameter, unknowns.sizes), *others]
        # A parameter that is stated as a formula is varied as a plain number.
        plain = {name: float(problem.parameters[name]) for name in others}
        self._document = problem.document | {"parameters": problem.document.get("parameters", {}) | plain}
        self._start = unknowns.values(unknowns.place(unknowns.stated))
        trials = unknowns.across_ranges() | {
            name: np.quantile(row, TRIAL_PLACES)[:, None] for name, row in others.items()
        }
        self._pulses = moving_pulses(unknowns.defined(self._document, self._start), trials)
        self.found: list[LocalFit] = []  # the likeliest first
        self.gap = math.inf  # the share by which the simulator differs

    def fit(self) -> Estimator:
        """Search, refine the mesh, and return the estimator that gave `found`."""
        mesh = mesh_for(self._problem, self._series)
        at_start = self._exact_curves(self._start)
        first = refine(
            mesh,
            lambda mesh: self._predictor(self._start, mesh),
            lambda predictor: _gap(at_start, predictor(predictor.usual[None])) < 0.01,
            min(mesh.steps << FIRST_HALVINGS, MAX_STEPS),
        )
        # A start at which no step is short enough says nothing about the steps that the fit will need.
        estimator = self._search(first.built if first.accurate else self._predictor(self._start, mesh))
        self._restore_unseen(estimator)
        searched_on = first.mesh if first.accurate else mesh

        def build(finer: Mesh) -> Estimator:
            return estimator if finer is searched_on else self._refit_on(finer)

        return refine(searched_on, build, self._agrees, min(mesh.steps << MOST_HALVINGS, MAX_STEPS)).built

    def verdict(self) -> tuple[Status, str]:
        """The status of the fit and, unless it is verified, the reason."""
        if self.gap > TOLERANCES.agreement:
            return (
                "failed",
                f"The fitted curves and the simulator's differ by {self.gap:.2%}. Try a shorter solver.step.",
            )
        if not self.found[0].converged:
            return "failed", "The search did not converge. Narrow the ranges, or raise solver.starts."
        fitted, stated = self._exact_curves(self._unknowns.values(self.found[0].z)), self._exact_curves(self._start)
        if (
            self._misfit(fitted) > self._misfit(stated) + SAME_LIKELIHOOD
            and _gap(stated, fitted) > TOLERANCES.agreement
        ):
            return "failed", "The fit is worse than the stated values. Narrow the ranges around the stated values."
        return "optimal", ""

    def _search(self, predictor: Predictor) -> Estimator:
        """Run the multistart. A range that includes zero is also searched on a log scale, for very small values."""
        starts = self._problem.solver.starts or STARTS
        random = np.random.default_rng(self._seed)
        estimator = Estimator(predictor, self._unknowns, self._series)
        self.found = estimator.search(self._unknowns.place(self._start), starts, random, self._reporter("fitting"))
        if (wide := self._unknowns.on_log_scale()) is None:
            return estimator
        report = self._reporter("fitting over orders of magnitude")
        best = Estimator(predictor, wide, self._series).search(
            wide.place(self._start), math.ceil(starts / 2), random, report
        )[0]
        if best.negative_log_likelihood > self.found[0].negative_log_likelihood - 100 * SAME_LIKELIHOOD:
            return estimator
        values = wide.values(best.z)
        self._unknowns = self._unknowns.scaled_for(values)
        estimator = Estimator(predictor, self._unknowns, self._series)
        data = [one.values for one in self._series]
        z = self._unknowns.place(values)
        self.found.insert(0, estimator.estimate(z, data, estimator.usual, best.spreads, partial(report, "")))
        return estimator

    def _restore_unseen(self, estimator: Estimator) -> None:
        """Put back the stated value of each unknown that no observation depends on, since its start was arbitrary."""
        best = self.found[0]
        if not best.unseen.any():
            return
        z = np.where(best.unseen, self._unknowns.place(self._start), best.z)
        again = estimator.estimate(z, [one.values for one in self._series], estimator.usual, best.spreads)
        if again.negative_log_likelihood <= best.negative_log_likelihood + SAME_LIKELIHOOD:
            self.found[0] = again

    def _refit_on(self, mesh: Mesh) -> Estimator:
        """Repeat the best local fit on a finer mesh."""
        best = self.found[0]
        estimator = Estimator(self._predictor(self._unknowns.values(best.z), mesh), self._unknowns, self._series)
        tick = partial(self._progress, "fitting again", None, f"with {mesh.steps:,} steps")
        again = estimator.estimate(best.z, [one.values for one in self._series], estimator.usual, best.spreads, tick)
        alike = best.negative_log_likelihood + SAME_LIKELIHOOD
        self.found = [again, *(again if one.negative_log_likelihood <= alike else one for one in self.found[1:])]
        return estimator

    def _reporter(self, stage: str) -> Callable[[str], None]:
        return partial(self._progress, stage, None)

    def _agrees(self, estimator: Estimator) -> bool:
        z = self.found[0].z
        self.gap = _gap(self._exact_curves(self._unknowns.values(z)), estimator.predict(z, estimator.usual)[0])
        return self.gap <= CURVE_TOLERANCE

    def _predictor(self, values: Array, mesh: Mesh) -> Predictor:
        self._progress("compiling")
        problem = self._unknowns.defined(self._document, values)
        return Predictor(problem, self._names, self._series, mesh.halvings, self._pulses)

    def _exact_curves(self, values: Array) -> list[Array]:
        """The simulator's curves. They are NaN if it cannot integrate the equations."""
        problem = self._unknowns.defined(self._document, values)
        try:
            return _simulated(simulate(problem, problem.controls.fixed()), self._series)
        except SimulationError:
            return [np.full(len(one.times), np.nan) for one in self._series]

    def _misfit(self, curves: list[Array]) -> float:
        if not all(np.isfinite(curve).all() for curve in curves):
            return math.inf
        pairs = zip(self._series, curves, strict=True)
        return sum(one.negative_log_likelihood(one.values, c, one.best_spread(one.values, c)) for one, c in pairs)


def _gap(exact: list[Array], curves: list[Array]) -> float:
    """The greatest difference from the exact curves, relative to their size."""
    with np.errstate(all="ignore"):
        gaps = [np.abs(a - b.ravel()).max() / (np.abs(a).max() or 1.0) for a, b in zip(exact, curves, strict=True)]
    return float(np.nan_to_num(gaps, nan=1e300, posinf=1e300).max())


def _simulated(run: Run, series: list[Series]) -> list[Array]:
    return [one.observe(observed_curve(run.watch, place, one.sample_times)) for place, one in enumerate(series)]


def _bootstrap(
    problem: Definition, estimator: Estimator, best: LocalFit, others: Array, seed: int, progress: Progress
) -> list[LocalFit]:
    count = len(others)
    seeds = [(seed, index + 1) for index in range(count)]
    size = 1 if estimator.predictor.restates else SAMPLES_IN_A_JOB  # so that progress shows every few seconds
    parts = [slice(first, first + size) for first in range(0, count, size)]
    done: dict[int, list[LocalFit]] = {}
    useful = (
        len(parts) if problem.solver.workers or estimator.predictor.operations * count > MOST_WITHOUT_WORKERS else 1
    )
    with Jobs(useful, estimating.__name__, problem.solver.workers) as jobs:
        for index, found in jobs.run(
            estimating.refit, [(estimator, best, others[part], seeds[part]) for part in parts]
        ):
            done[index] = found
            progress("bootstrap", None, f"{sum(map(len, done.values())):,} of {count:,}")
    return [one for index in sorted(done) for one in done[index]]
