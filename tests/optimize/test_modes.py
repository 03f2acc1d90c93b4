"""Adding and removing measures, on problems whose best policy can be read off the prices."""

import numpy as np
import pytest

import policyopt
from policyopt import Model
from policyopt.integrators.mesh import make_mesh
from policyopt.jobs import Jobs
from policyopt.optimize.local.descent import Descent
from policyopt.optimize.local.runner import Incumbent, Runner
from policyopt.optimize.refine.modes import with_inserted_modes, without_idle_measures
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.refine.segmentation import segmented
from policyopt.optimize.search.variations import omissions
from policyopt.optimize.subject import Subject
from policyopt.progress import Progress
from policyopt.simulation.run import simulate


def with_spells(cost, *spells):
    """The bottom of the basin in which a control is on for these spells, and the options to refine it."""
    model = Model(horizon=100)
    model.flow(model.compartment("S", 1), model.compartment("R"), rate=0.01)
    model.control("u", min=0, max=1, normal=0)
    model.cost("all", cost)
    problem = policyopt.load(model)._definition
    subject = Subject(problem, simulate(problem, problem.controls.no_intervention()), Progress(show=False))
    grid = subject.program(make_mesh(problem, subject.controls))
    times = (np.arange(grid.size) + 0.5) * 100 / grid.size
    z = sum(((times > begin) & (times < end)) * 1.0 for begin, end in spells)
    options = RefineOptions(problem, Runner(Jobs(1, ""), Progress(show=False), Incumbent()))
    start = Refinement(grid, Descent.warm(grid.point(z), np.zeros(grid.rows)))
    controls, z = segmented(grid, z, 1e-3, set())
    return start.settled_on(grid.with_controls(controls), z, options), options


def jumps_of(found):
    return found.program.order.times(found.descent.here.x)


def test_a_measure_is_inserted_wherever_it_pays():
    # It pays from day 10 to 30, and from 60 to 80.
    found, options = with_spells("100 + integral(u * (t - 10) * (t - 30) * (t - 60) * (t - 80) / 1e6)", (15, 25))
    assert jumps_of(found) == pytest.approx([10, 30], abs=0.3)
    assert jumps_of(with_inserted_modes(found, options)) == pytest.approx([10, 30, 60, 80], abs=0.3)


@pytest.mark.parametrize(("rest", "kept"), [(10, 2), (1000, 1)])
def test_a_measure_stays_only_if_it_saves_enough(rest, kept):
    # The first saves 3.6, and the second 0.048: that is 0.7% of the smaller objective, and 0.005% of the larger.
    cost = f"{rest} + integral(u * (t - 10) * (t - 30) * (t - 67) * (t - 73) / 1e6)"
    found, options = with_spells(cost, (10, 30), (67, 73))
    assert len(jumps_of(found)) == 4
    assert jumps_of(without_idle_measures(found, options)) == pytest.approx([10, 30, 67, 73][: 2 * kept], abs=0.5)


def test_omissions_leave_out_the_least_used_channels_first():
    model = Model(horizon=10)
    model.group("band", ["a", "b", "c"])
    model.compartment("S", 1)
    model.control("u", min=0, max=1, normal=0, by="band", every=5, between="constant")
    model.cost("all", "integral(sum(u))")
    controls = policyopt.load(model)._definition.controls
    held = omissions(controls, np.array([1, 1, 0, 0, 0.5, 0]), 12)
    assert [np.flatnonzero(one).tolist() for one in held] == [[4, 5], [0, 1, 4, 5]]
    held = omissions(controls, np.array([1, 1, 0.2, 0, 0.5, 0]), 2)
    assert [np.flatnonzero(one).tolist() for one in held] == [[2, 3, 4, 5], [0, 1, 2, 3, 4, 5]]
