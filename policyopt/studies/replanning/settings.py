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
from policyopt.studies.observing import NO_SERIES, Observing
from policyopt.studies.today import CONTINUED_RUN
from policyopt.studies.uncertain.sampling import ParameterSampler

USUAL_CHANCE = 0.9
MOST_REVIEWS = 2_000


class Settings(Observing):
    """A problem's `[replan]`, checked, with its series."""

    def __init__(self, stated: Definition, today: float = math.inf) -> None:
        ParameterSampler(stated)  # to refuse a problem in which nothing is uncertain
        top = Section(stated.document)
        sections = observed_sections(top, "replan")
        if not sections:
            raise InputError(NO_SERIES, "replan.observed")
        _refuse_unsuited(stated)
        table = top.section("replan")
        self.every = table.positive("every")
        if self.every < stated.horizon / MOST_REVIEWS:
            raise InputError(f"must be at least {stated.horizon / MOST_REVIEWS:g}; got {self.every:g}", "replan.every")
        if not is_continuous(stated.graph) and self.every % 1:
            message = f"must be a whole number, because the model moves in whole days; got {self.every:g}"
            raise InputError(message, "replan.every")
        self.chance = table.positive("chance", most=1) if "chance" in table else USUAL_CHANCE
        for keys in sections_in(top, "replan"):
            if (key := check_spread_keys(keys)) and key not in keys:
                message = "is missing; state it, or move the series to [observed], where it is estimated from the data"
                raise InputError(message, keys.at(key))
        super().__init__(stated, sections, today, min(self.every, 1.0))
        self.refuse_structural("re-planning")

    def reviews(self, first: float = 0.0) -> Array:
        """The time of each review, from the first."""
        return first + self.every * np.arange(math.ceil((self.problem.horizon - first) / self.every - 1e-9))


def _refuse_unsuited(problem: Definition) -> None:
    if problem.controls.ends_freely:
        raise InputError("re-planning needs one horizon, and not a range; set it to a number", "horizon")
    if problem.begin:
        raise InputError(f"{CONTINUED_RUN} --policy and --today", "start.continue")
    for channel in problem.controls.channels:
        if channel.column in problem.graph.watches:
            raise InputError(
                "is a feedback rule, which needs the true state and so cannot be re-planned; to tune it under "
                "uncertainty, use `search --scenarios`",
                f"controls.{channel.control}",
            )
    check_solvable(problem, gradients=False)
