"""Round a path to tiers by a small mixed-integer program, with Pyomo and HiGHS."""

import numpy as np

from policyopt.errors import import_extra
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.tiers import Tiers

MOST_REVIEWS = 200  # in one program. A longer path is rounded a stretch at a time
OPTIONS = {"mip_rel_gap": 0.02, "mip_max_nodes": 300, "threads": 1}  # a count of nodes, unlike a clock, is repeatable


def check_extra() -> None:
    for module in ("pyomo.environ", "highspy"):
        import_extra(module, "pyomo", "rounding to tiers")


def rounded(shape: Tiers, z: Array) -> Indices:
    """The schedule that keeps its running total nearest to that of the relaxed decisions z.

    An epidemic feels the sum of recent measures, so what one review does too little the next may make up.
    """
    stretches = np.array_split(z, -(-len(z) // MOST_REVIEWS))
    return shape.lasting(np.concatenate([_solved(shape, stretch) for stretch in stretches]))


def _solved(shape: Tiers, z: Array) -> Indices:
    import pyomo.environ as pyo

    levels, reviews, tiers = shape.nearest(shape.values).tolist(), range(len(z)), range(len(shape.tiers))
    model = pyo.ConcreteModel()
    model.use = pyo.Var(reviews, tiers, domain=pyo.Binary)
    model.begin = pyo.Var(reviews, tiers, bounds=(0, 1))
    model.debt, model.size = pyo.Var(reviews), pyo.Var(reviews)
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
    solver = pyo.SolverFactory("appsi_highs")
    found = solver.solve(model, load_solutions=False, options=OPTIONS)
    if not len(found.solution):
        return shape.schedule(z)
    model.solutions.load_from(found)
    return np.asarray(np.argmax([[model.use[k, j].value for j in tiers] for k in reviews], axis=1))
