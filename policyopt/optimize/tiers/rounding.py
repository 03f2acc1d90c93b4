"""Round a path to tiers by combinatorial integral approximation, with a least dwell time, in Pyomo and HiGHS.

See Sager, Jung and Kirches (2011), Mathematical Methods of Operations Research 73, 363-380.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from policyopt.errors import PolicyoptError, import_extra
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.tiers import Tiers

MOST_REVIEWS = 200  # in one program. A longer path is rounded a stretch at a time
OPTIONS = {"mip_rel_gap": 0.02, "mip_max_nodes": 300, "threads": 1}  # a count of nodes, unlike a clock, is repeatable


def check_extra() -> None:
    """Find out before long work that Pyomo is missing."""
    import_extra("pyomo.environ", "pyomo", "rounding to tiers")


def rounded(shape: Tiers, z: Array) -> Indices:
    """The schedule that keeps its running total nearest to that of the relaxed decisions z.

    An epidemic feels the sum of recent measures, so what one review does too little the next may make up.
    """
    stretches = np.array_split(z, -(-len(z) // MOST_REVIEWS))
    return shape.lasting(np.concatenate([_solved(shape, stretch) for stretch in stretches]))


def _solved(shape: Tiers, z: Array) -> Indices:
    """The tier at each review. If HiGHS runs out of nodes before it has any schedule, the nearest tiers serve."""
    from pyomo.contrib.appsi.base import TerminationCondition
    from pyomo.contrib.appsi.solvers import Highs

    model = _program(shape, z)
    solver = Highs()
    solver.config.load_solution = False
    solver.highs_options = dict(OPTIONS)
    # HiGHS fixes its number of threads for each thread that calls it, and then refuses any other number. In a thread
    # of its own, this run neither depends on the user's earlier ones nor spoils their later ones.
    with ThreadPoolExecutor(1) as thread:
        found = thread.submit(solver.solve, model).result()
    if found.termination_condition not in (TerminationCondition.optimal, TerminationCondition.maxIterations):
        raise PolicyoptError(
            f"HiGHS could not round the policy to tiers: its status is {found.termination_condition.name}"
        )
    if found.best_feasible_objective is None:
        return shape.schedule(z)
    found.solution_loader.load_vars()
    use = [[model.use[k, j].value for j in range(len(shape.tiers))] for k in range(len(z))]
    return np.asarray(np.argmax(use, axis=1))


def _program(shape: Tiers, z: Array) -> Any:
    """The mixed-integer program, in which `use[k, j]` says that tier j holds at review k."""
    import pyomo.environ as pyo

    levels = shape.nearest(shape.values).tolist()
    reviews = range(len(z))
    tiers = range(len(shape.tiers))
    model = pyo.ConcreteModel()
    model.use = pyo.Var(reviews, tiers, domain=pyo.Binary)
    model.begin = pyo.Var(reviews, tiers, bounds=(0, 1))
    model.debt = pyo.Var(reviews)
    model.size = pyo.Var(reviews)  # of the debt
    rows = model.rows = pyo.ConstraintList()
    memory = 1 - 1 / (2 * shape.stay + 2)  # an old debt fades, or it would be repaid long after it mattered
    for k in reviews:
        rows.add(sum(model.use[k, j] for j in tiers) == 1)
        owed = float(z[k]) - sum(levels[j] * model.use[k, j] for j in tiers)
        rows.add(model.debt[k] == owed + (memory * model.debt[k - 1] if k else 0))
        rows.add(model.size[k] >= model.debt[k])
        rows.add(model.size[k] >= -model.debt[k])
        for j in tiers:
            rows.add(model.begin[k, j] >= model.use[k, j] - (model.use[k - 1, j] if k else 0))
            rows.add(sum(model.begin[i, j] for i in range(max(k - shape.stay + 1, 0), k + 1)) <= model.use[k, j])
    model.miss = pyo.Objective(expr=pyo.quicksum(model.size.values()) + 1e-3 * pyo.quicksum(model.begin.values()))
    return model
