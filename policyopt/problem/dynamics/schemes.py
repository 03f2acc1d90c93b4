"""How a model's flows act in time: at every moment, or held for a whole unit of it."""

from collections.abc import Sequence
from dataclasses import dataclass

from policyopt.errors import InputError
from policyopt.problem.dynamics.delays import Delay
from policyopt.problem.section import Section


@dataclass(frozen=True)
class Scheme:
    """A value of `model.scheme`. With a `period`, each flow is held at its value at the start of each period."""

    name: str
    period: float | None = None

    def check(self, delays: Sequence[Delay]) -> None:
        """Refuse a delay that is not a whole number of periods."""
        for delay in delays:
            self.check_time(delay.length, delay.key)

    def check_time(self, time: float, key: str) -> None:
        """Refuse a time that falls within a period."""
        if self.period is not None and time % self.period:
            raise InputError(f'must be a whole number under the scheme "{self.name}"; got {time:g}', key)


SCHEMES = {scheme.name: scheme for scheme in (Scheme("continuous"), Scheme("daily", 1.0))}


def read_scheme(model: Section) -> Scheme:
    """The scheme that `[model]` names."""
    return SCHEMES[model.choice("scheme", tuple(SCHEMES), "continuous")]
