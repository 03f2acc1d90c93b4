"""Fit a problem to its series, check the fit with the simulator, and say how well the data pin it down."""

import math
from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError
from policyopt.files.problems import Problem, load_problem
from policyopt.integrators.mesh import MAX_STEPS, first_step
from policyopt.jobs import Jobs, one_thread
from policyopt.notices import Notice
from policyopt.optimize.verify import OBJECTIVE_TOLERANCE
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Section
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Status
from policyopt.simulation.diagnostics import epidemic_warnings
from policyopt.simulation.run import Run, simulate
from policyopt.studies.fitting import estimator as estimating
from policyopt.studies.fitting.estimator import Estimate, Estimator
from policyopt.studies.fitting.series import Series, read_observed
from policyopt.studies.fitting.unknowns import Unknowns, read_unknowns
from policyopt.wording import number

STARTS, SAMPLES, MAX_SAMPLES, SAMPLES_IN_A_JOB = 8, 200, 100_000, 25
ROUNDS, AGREEMENT = 8, 2e-5
INTERVAL = (0.025, 0.975)
ALONE = 3e7  # operations of the step, over all samples, that are not worth starting workers for


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem  # with the fitted values in it
    answer: Answer
    series: list[Series]
    curves: list[Array]  # the simulator's, at each series' times
    spreads: list[float]
    samples: dict[str, Array]  # the bootstrap's fitted values, and the uncertain ones that it drew
    bands: list[Array]  # the interval of each curve: two rows, or none without a bootstrap

    @property
    def negative_log_likelihood(self) -> float:
        return sum(
            map(
                Series.negative_log_likelihood,
                self.series,
                [one.values for one in self.series],
                self.curves,
                self.spreads,
            )
        )

    @property
    def intervals(self) -> dict[str, list[float]]:
        return {
            name: np.quantile(self.samples[name], INTERVAL).tolist() for name in self.answer.decisions if self.samples
        }


def fit_problem(problem: Problem, seed: int, progress: Progress) -> Fit:
    definition, top = problem._definition, Section(problem._definition.document)
    series = [
        read_observed(*pair, definition) for pair in zip(observed_sections(top), definition.graph.observed, strict=True)
    ]
    if not series:
        raise InputError("there is nothing to fit to; give each series an `expression` and a `source`", "fit.observed")
    unknowns, points = read_unknowns(definition), sum(len(one.compared(one.values)) for one in series)
    if points < len(unknowns.labels) + 2:
        raise InputError(
            f"has too few points: {points}, where this fit needs {len(unknowns.labels) + 2}",
            "fit.observed",
        )
    count = (
        top.section("fit").count("bootstrap", MAX_SAMPLES, least=0) if "bootstrap" in top.section("fit") else SAMPLES
    )
    others = [name for name in definition.uncertainty if name not in unknowns.sizes and count]
    with one_thread():
        estimator, found, gap = _converged(definition, unknowns, series, others, seed, progress)
        best, values = found[0], unknowns.values(found[0].z)
        shares = np.random.default_rng(seed).random((len(others), count))
        drawn = {name: definition.uncertainty[name].quantiles(row) for name, row in zip(others, shares, strict=True)}
        rows = np.reshape(list(drawn.values()), (len(others), count)).T
        refits = _bootstrap(definition, estimator, best, rows[: count * (gap <= OBJECTIVE_TOLERANCE)], seed, progress)
    kept = [index for index, one in enumerate(refits) if one.converged]
    boxes = np.array([refits[index].z for index in kept])
    fitted = load_problem(problem, unknowns.settings(values), (), "the fit")
    run = simulate(fitted._definition, fitted._definition.controls.fixed())
    status, reason = _status(best, gap)
    notices = [*epidemic_warnings(fitted._definition, run, optimised=False), *_doubts(unknowns, best, boxes)]
    for one in (one for one in series if one.corrections):
        message = (
            f"{one.expression} has {one.corrections} negative corrections. Each is taken off the counts just before it."
        )
        notices.append(Notice("negative-corrections", message))
    if len(kept) < len(refits):
        notices.append(
            Notice("bootstrap-failures", f"{len(refits) - len(kept)} of {count} refits failed, and are left out.")
        )
    method = {
        "name": "fit",
        "starts": len(found),
        "steps": estimator.curves.steps,
        "curve_gap": gap,
        "samples": len(kept),
    }
    method["starts_at_best"] = sum(
        bool(one.negative_log_likelihood <= best.negative_log_likelihood + 0.01) for one in found
    )
    decisions = dict(zip(unknowns.labels, values.tolist(), strict=True))
    samples = dict(zip(unknowns.labels, np.array([unknowns.values(z) for z in boxes]).T, strict=False))
    return Fit(
        problem=fitted,
        answer=Answer(status, run, run, notices, method, status == "optimal", reason, decisions),
        series=series,
        curves=_simulated(fitted._definition, run, series),
        spreads=best.spreads,
        samples=samples and samples | {name: row[kept] for name, row in drawn.items()},
        bands=[np.quantile([refits[k].curves[i] for k in kept], INTERVAL, axis=0) for i in range(len(series)) if kept],
    )


def _converged(
    problem: Definition, unknowns: Unknowns, series: list[Series], others: list[str], seed: int, progress: Progress
) -> tuple[Estimator, list[Estimate], float]:
    """Halve the step until the simulator agrees with the fitted curves. Also returns the share by which it differs."""
    z, step, found = unknowns.place(unknowns.stated), first_step(problem), list[Estimate]()
    # A parameter that is stated as a formula is varied as a plain number.
    plain = {name: float(problem.parameters[name]) for name in others}
    document = problem.document | {"parameters": problem.document.get("parameters", {}) | plain}

    def gap_at(z: Array) -> float:
        here = unknowns.defined(document, unknowns.values(z))
        truth = _simulated(here, simulate(here, here.controls.fixed()), series)
        pairs = zip(truth, estimator.predict(z, estimator.usual)[0], strict=True)
        return max(float(np.nan_to_num(np.abs(a - b).max(), nan=np.inf)) / (np.abs(a).max() or 1.0) for a, b in pairs)

    for round_ in range(ROUNDS):
        progress("compiling")
        estimator = Estimator(unknowns.defined(document, unknowns.values(z)), unknowns, series, others, step)
        last = round_ == ROUNDS - 1 or problem.graph.daily_scheme or 2 * estimator.curves.steps > MAX_STEPS
        progress("fitting")
        if found:
            again = estimator.estimate(z, [one.values for one in series], estimator.usual, found[0].spreads)
            found = [
                again,
                *(
                    again if one.negative_log_likelihood <= found[0].negative_log_likelihood + 0.01 else one
                    for one in found[1:]
                ),
            ]
        elif last or gap_at(z) < 0.01:
            found = estimator.search(z, problem.solver.starts or STARTS, np.random.default_rng(seed))
        if found and ((gap := gap_at(z := found[0].z)) <= AGREEMENT or last):
            break
        step /= 2
    return estimator, found, float(min(gap, 1e300))


def _simulated(problem: Definition, run: Run, series: list[Series]) -> list[Array]:
    watch = run.watch
    return [
        watch.daily([value.sx])[np.searchsorted(watch.days, one.times - 1e-9), 0]
        if value.kind == Kind.DAILY
        else watch.at([value.sx], one.times, "left")[:, 0]
        for value, one in zip(problem.graph.observed, series, strict=True)
    ]


def _bootstrap(
    problem: Definition, estimator: Estimator, best: Estimate, others: Array, seed: int, progress: Progress
) -> list[Estimate]:
    count, seeds = len(others), [(seed, index + 1) for index in range(len(others))]
    parts = [slice(first, first + SAMPLES_IN_A_JOB) for first in range(0, count, SAMPLES_IN_A_JOB)]
    done: dict[int, list[Estimate]] = {}
    useful = len(parts) if problem.solver.workers or estimator.curves.operations * count > ALONE else 1
    with Jobs(useful, estimating.__name__, problem.solver.workers) as jobs:
        for index, found in jobs.run(
            estimating.refit, [(estimator, best, others[part], seeds[part]) for part in parts]
        ):
            done[index] = found
            progress("bootstrap", None, f"{sum(map(len, done.values())):,} of {count:,}")
    return [one for index in sorted(done) for one in done[index]]


def _status(best: Estimate, gap: float) -> tuple[Status, str]:
    if gap > OBJECTIVE_TOLERANCE:
        return "failed", f"The fitted curves and the simulator's differ by {gap:.2%}. Try a shorter solver.step."
    if not best.converged:
        return "failed", "The search did not settle. Narrow the ranges, or raise solver.starts."
    return "optimal", ""


def _doubts(unknowns: Unknowns, best: Estimate, refits: Array) -> list[Notice]:
    """An unknown is undetermined if the others can undo its effect, or if its interval covers most of its range."""
    slopes, loose, cornered = best.slopes, [], []
    sizes = np.linalg.norm(slopes, axis=0)
    for index, label in enumerate(unknowns.labels):
        rest = np.delete(slopes / np.maximum(sizes, 1e-300), index, axis=1)
        own = math.hypot(*(slopes[:, index] - rest @ np.linalg.lstsq(rest, slopes[:, index], rcond=1e-7)[0]))
        width = np.ptp(np.quantile(refits[:, index], INTERVAL)) if len(refits) >= 20 else 4 / max(own, 1e-300)
        if own <= 1e-5 * sizes[index] or sizes[index] <= 1e-9 * sizes.max() or own < 1 or width > 0.6:
            loose.append(label)
        elif not 1e-5 < best.z[index] < 1 - 1e-5:
            cornered.append(f"{label} = {number(unknowns.values(best.z)[index])}")
    notices = []
    if loose:
        message = (
            f"The data cannot determine {' or '.join(loose)}: very different values fit about as well, so neither the "
            "value nor its interval means much. Fix it, or one that it trades off against, or add another series."
        )
        notices.append(Notice("undetermined-parameter", message))
    if cornered:
        message = (
            f"The fit ended on the edge of its range, at {' and '.join(cornered)}. Widen that, or doubt the model."
        )
        notices.append(Notice("parameter-at-bound", message))
    return notices
