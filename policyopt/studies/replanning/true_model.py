"""Truths from other equations than the planner's. The simulator gives their counts."""

from dataclasses import dataclass, replace

from policyopt.errors import InputError
from policyopt.inference.watched import Watched
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Section
from policyopt.simulation.run import observed_curve, simulate
from policyopt.studies.observing import Observing
from policyopt.studies.replanning.settings import Settings
from policyopt.studies.uncertain.sampling import ParameterSampler
from policyopt.wording import listed

SIMULATOR_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class TrueModel:
    """The model that generates the truths. Its `series` have the planner's order and rows, and their own noise."""

    sampler: ParameterSampler
    series: list[Watched]
    places: list[int]  # of each among its own observed series

    def means(self, problem: Definition, truth: Array, policy: Policy) -> list[Array]:
        """The mean of each series' rows, in the problem of one truth."""
        watch = simulate(problem, in_order_of(problem, policy), SIMULATOR_TOLERANCE).watch
        return [
            one.expected(one.observe(observed_curve(watch, place, one.sample_times))[None], truth[None])
            for one, place in zip(self.series, self.places, strict=True)
        ]


def in_order_of(problem: Definition, policy: Policy) -> Policy:
    """A policy with its columns in the order of a problem's controls."""
    columns = problem.controls.columns
    return replace(policy, columns=columns, values=policy.values[:, [policy.columns.index(name) for name in columns]])


def true_model_of(stated: Definition, settings: Settings) -> TrueModel:
    """A problem as the source of truths for a planner. If it has nothing uncertain, only its noise varies."""
    planner = settings.problem
    if (stated.horizon, stated.clock.unit) != (planner.horizon, planner.clock.unit) or stated.controls.ends_freely:
        raise InputError(
            f"must be the planner's, {planner.horizon:g} {planner.clock.unit}s, in a true model", "horizon"
        )
    if stated.begin:
        raise InputError("a true model cannot be a continued run; state the whole run", "start.continue")
    if stated.graph.watches:
        raise InputError("a true model cannot have a feedback rule, because the planner sets its controls", "controls")
    if stated.sign != planner.sign:
        raise InputError(
            "a true model must minimise if the planner's model minimises, and maximise if it maximises",
            "maximize" if stated.sign < 0 else "minimize",
        )
    _check_same("controls", planner.controls.columns, stated.controls.columns)
    planned = settings.scheduled()
    sections = observed_sections(Section(stated.document), "replan")
    observing = Observing(stated, sections, step=min(settings.every, 1.0), may_be_certain=True)
    own = {one.name: (place, one) for place, one in enumerate(observing.scheduled())}
    _check_same("observed", tuple(one.name for one in planned), tuple(own))
    series, places = [], []
    for one in planned:
        place, other = own[one.name]
        places.append(place)
        if _kind_of(one) != _kind_of(other):
            message = "must be the same kind of series as the planner's: both counts or neither, and summed alike"
            raise InputError(message, other.key.removesuffix(".expression"))
        series.append(replace(other, times=one.times, period_starts=one.period_starts, trials=one.trials))
    return TrueModel(observing.sampler, series, places)


def _kind_of(series: Watched) -> tuple[bool, bool, bool]:
    return series.counted, series.trials is None, series.period_starts is None


def _check_same(key: str, wanted: tuple[str, ...], found: tuple[str, ...]) -> None:
    if lacking := [name for name in wanted if name not in found]:
        raise InputError(f"a true model needs the same names as the planner's, and lacks {listed(lacking[:5])}", key)
    if key == "controls" and (more := [name for name in found if name not in wanted]):
        raise InputError(f"a true model needs the same names as the planner's, which lacks {listed(more[:5])}", key)
