"""The `[replan]` table, and the refusal of problems that cannot be planned again."""

import math

import numpy as np

from policyopt.errors import InputError
from policyopt.inference.series import check_spread_keys
from policyopt.integrators import is_continuous
from policyopt.optimize.solve import check_solvable
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.observed import observed_sections, sections_in
from policyopt.problem.section import Section
from policyopt.studies.observing import Observing
from policyopt.studies.uncertain.sampling import ParameterSampler

USUAL_CHANCE = 0.9
MOST_REVIEWS = 2_000


class Settings(Observing):
    """A problem's `[replan]`, checked, with its series."""

    def __init__(self, stated: Definition, today: float = math.inf) -> None:
        ParameterSampler(stated)
        top = Section(stated.document)
        sections = observed_sections(top, "replan")
        if not sections:
            raise InputError(
                "there is no series to learn from; add one such as [observed.cases], with an `expression`",
                "replan.observed",
            )
        _refuse_unsuited(stated)
        table = top.section("replan")
        self.every = table.positive("every")
        if self.every < stated.horizon / MOST_REVIEWS:
            raise InputError(f"must be at least {stated.horizon / MOST_REVIEWS:g}; got {self.every:g}", "replan.every")
        if not is_continuous(stated.graph) and self.every % 1:
            raise InputError(f"must be whole, as the model's days are; got {self.every:g}", "replan.every")
        self.chance = table.positive("chance", most=1) if "chance" in table else USUAL_CHANCE
        for keys in sections_in(top, "replan"):
            if (key := check_spread_keys(keys)) and key not in keys:
                message = "is missing; state it, or move the series to [observed], where it is then learned"
                raise InputError(message, keys.at(key))
        super().__init__(stated, sections, today, min(self.every, 1.0))
        for name, key in self.opened.structural.items():
            what = "a control's key" if key == "controls" else "the length of a delay or of a memory"
            raise InputError(f"sets {what}, which re-planning needs to know exactly", f"uncertainty.{name}")

    def reviews(self, first: float = 0.0) -> Array:
        """The time of each review, from the first."""
        return first + self.every * np.arange(math.ceil((self.problem.horizon - first) / self.every - 1e-9))


def _refuse_unsuited(problem: Definition) -> None:
    if problem.controls.ends_freely:
        raise InputError("re-planning needs one horizon, since each truth would end at another time; set it", "horizon")
    if problem.begin:
        raise InputError(
            "a continued run takes its past as known; state the whole run, and give its past with --policy and --today",
            "start.continue",
        )
    for channel in problem.controls.channels:
        if channel.column in problem.graph.watches:
            raise InputError(
                "is a feedback rule, which acts on the true state; `search --scenarios` tunes one under uncertainty",
                f"controls.{channel.control}",
            )
    check_solvable(problem, gradients=False)
