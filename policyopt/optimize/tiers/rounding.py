"""Round a path to tiers by combinatorial integral approximation, with a least dwell time, by HiGHS.

See Sager, Jung and Kirches (2011), Mathematical Methods of Operations Research 73, 363-380.
SciPy's `milp` has a HiGHS of its own, which in SciPy 1.17 prints stray lines to standard output.
"""

from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np

from policyopt.errors import PolicyoptError
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.tiers import Tiers

MOST_REVIEWS = 200  # in one program. A longer path is rounded a stretch at a time
OPTIONS = {"mip_rel_gap": 0.02, "mip_max_nodes": 300, "threads": 1}  # a count of nodes, unlike a clock, is repeatable
CHANGE_COST = 1e-3  # of beginning a tier, beside a debt of 1


def rounded(shape: Tiers, z: Array) -> Indices:
    """The schedule that keeps its running total nearest to that of the relaxed decisions z.

    An epidemic feels the sum of recent measures, so what one review does too little the next may make up.
    """
    stretches = np.array_split(z, -(-len(z) // MOST_REVIEWS))
    return shape.lasting(np.concatenate([_solved(shape, stretch) for stretch in stretches]))


def _solved(shape: Tiers, z: Array) -> Indices:
    """The tier at each review. If HiGHS runs out of nodes before it has any schedule, the nearest tiers serve."""
    highs = highspy.Highs()
    highs.silent()
    for option, value in OPTIONS.items():
        highs.setOptionValue(option, value)
    columns = _add_program(highs, shape, z)
    # HiGHS fixes its number of threads for each thread that calls it, and then refuses any other number. In a thread
    # of its own, this run neither depends on the user's earlier ones nor spoils their later ones.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(highs.run).result()
    status = highs.getModelStatus()
    if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kSolutionLimit):
        raise PolicyoptError(f"HiGHS could not round the policy to tiers: {highs.modelStatusToString(status)}")
    found = highs.getSolution()
    if not found.value_valid:
        return shape.schedule(z)
    return np.asarray(np.array(found.col_value)[columns].argmax(axis=1))


def _add_program(highs: highspy.Highs, shape: Tiers, z: Array) -> Indices:
    """State the mixed-integer program. Return the column, by review and tier, that says whether that tier holds."""
    levels = shape.nearest(shape.values).tolist()
    tiers = range(len(shape.tiers))
    memory = 1 - 1 / (2 * shape.stay + 2)  # an old debt fades, or it would be repaid long after it mattered
    use, debt, begin = [], [], []
    for k, wanted in enumerate(z.tolist()):
        use.append([highs.addBinary() for _ in tiers])
        debt.append(highs.addVariable(lb=-np.inf))
        size = highs.addVariable(lb=-np.inf, obj=1)  # of the debt
        begin.append([highs.addVariable(ub=1, obj=CHANGE_COST) for _ in tiers])
        highs.addConstr(sum(use[k]) == 1)
        level = sum(levels[j] * use[k][j] for j in tiers)
        highs.addConstr(debt[k] + level - (memory * debt[k - 1] if k else 0) == wanted)
        highs.addConstr(debt[k] - size <= 0)
        highs.addConstr(-1 * debt[k] - size <= 0)
        for j in tiers:
            highs.addConstr(use[k][j] - (use[k - 1][j] if k else 0) - begin[k][j] <= 0)
            highs.addConstr(sum(review[j] for review in begin[-shape.stay :]) - use[k][j] <= 0)
    return np.array([[variable.index for variable in review] for review in use])
