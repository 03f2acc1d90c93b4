"""Descents on a shorter horizon, with a linear cost-to-go in place of the quiet time at the end.

Many policies are over long before the horizon. A descent from such a policy is run only as far as it needs. Its end is
then checked on the whole run, and the descent is repeated there if the cost-to-go has misled it.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from policyopt.optimize.local.descent import Descent, is_expensive, ranked
from policyopt.optimize.settings import TOLERANCES
from policyopt.shooting.base import Point, Program, best_of

CUTS = np.arange(1, 11) / 16  # shares of the run at which it may end
ROOM = 1.35  # times the busy part of a run, so that measures may last longer and the epidemic may die down
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Shortened:
    """A program that ends early, and the places of the descents that it is long enough for."""

    whole: Program
    program: Program
    places: list[int]

    def checked_ends(self, starts: list[Descent], ends: list[Descent], least_scale: float) -> list[Descent | None]:
        """Each end as a descent on the whole program, or None where the shorter run was too inaccurate."""
        points = [end.here.x for end in ends]
        pairs = zip(self.whole.evaluate_all(points, 0.0), self.program.evaluate_all(points, 0.0), strict=True)
        passed = self.whole.points([end.best.x for end in ends])
        found: list[Descent | None] = []
        for start, end, best, (true, short) in zip(starts, ends, passed, pairs, strict=True):
            error = true.point.objective - short.point.objective
            further = true.point.violation - short.point.violation
            if abs(error) <= TOLERANCES.cost_to_go * end.scale(least_scale) and further <= TOLERANCES.violation:
                here = replace(end.here, objective=end.here.objective + error)
                found.append(replace(end, here=here, best=best_of([start.best, best]), estimate=end.estimate + error))
            else:
                log.info("The shorter run was inaccurate for %s, so the whole run is used", end.origin or "a start")
                found.append(None)
        return found


def shortened(program: Program, descents: list[Descent], good: Point | None = None) -> Shortened | None:
    """The shorter program that saves these descents most, if any does.

    Its cost-to-go is about a `good` policy, which they are likely to end near, or else about the best of them.
    """
    if not (descents and is_expensive(program)):
        return None
    begin, end = program.mesh.edges[[0, -1]]
    points = [descent.here for descent in descents] + ([good] if good else [])
    needed = ROOM * (program.quiet_from([point.x for point in points]) - begin) / (end - begin)
    fits = needed[: len(descents)] <= CUTS[:, None]
    savings = fits.sum(axis=1) * (1 - CUTS)
    if not savings.any():
        return None
    cut = int(savings.argmax())
    places = np.flatnonzero(fits[cut]).tolist()
    about = ranked([descents[place] for place in places])[0]
    is_unranked = not math.isfinite(about.estimate)
    x = good.x if good and is_unranked and needed[-1] <= CUTS[cut] else about.here.x
    log.info("%d of %d starts need only the first %.0f%% of the run", len(places), len(descents), 100 * CUTS[cut])
    return Shortened(program, program.ending_at(begin + CUTS[cut] * (end - begin), x), places)
