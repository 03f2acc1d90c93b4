"""Measurements inside one running process. Usage: python -m timing.in_process MEASURE REPEATS. It prints JSON."""

import json
import sys
import time
import timeit

import policyopt

CHANGES = {"price": {"parameters.death_factor": 1.1}, "beds": {"parameters.beds": 13_750}}


def same_grid(days: int) -> dict:
    """Settings that give `uk-exit` the peers' policies: constant levels, for so many days at a time."""
    keys = {"every": days, "between": "constant"}
    return {f"controls.{name}.{key}": value for name in ("activity", "mixing") for key, value in keys.items()}


def followed(problem):
    """A solve's result, and each cost that its progress line reported, with the moment by time.time()."""
    from policyopt.progress import Progress

    costs = []

    def note(_, stage, best=None, count=""):
        if best is not None:
            costs.append((time.time(), float(best)))

    Progress.__call__ = note
    return policyopt.solve(problem, progress=False), costs


def again(repeats: int) -> dict:
    """For each change to `uk-exit`, the seconds and status of loading it and solving from the last answer."""
    first = policyopt.solve("uk-exit", progress=False)
    runs = {name: [] for name in CHANGES}
    for _ in range(repeats):
        for name, settings in CHANGES.items():
            began = time.monotonic()
            result = policyopt.solve(policyopt.load("uk-exit", settings), start_from=first, progress=False)
            runs[name].append((time.monotonic() - began, result.status))
    return runs


def cold_starts(repeats: int) -> list:
    """For each solve on the script's grid but the first, which imports and compiles: its costs, by seconds."""
    runs = []
    for _ in range(repeats + 1):
        began = time.time()
        result, costs = followed(policyopt.load("uk-exit", same_grid(10)))
        if result.verified:
            costs.append((time.time(), result.objective))
        runs.append([(moment - began, cost) for moment, cost in costs])
    return runs[1:]


def step(repeats: int) -> dict:
    """Arithmetic operations a second on one core, in a batch of UK policies and in a product of matrices."""
    from unittest.mock import patch

    import casadi as ca
    import numpy as np
    from threadpoolctl import threadpool_limits

    from policyopt.codegen.jit import Kernel
    from policyopt.optimize.search.probes import policy_simulator
    from policyopt.shooting.batch import simulate_batch

    problem = policyopt.load("uk-exit")._definition
    with patch.object(Kernel, "__init__", autospec=True, side_effect=Kernel.__init__) as made:
        simulator = policy_simulator(problem, [problem.parametric.objective])
    function = max((call.args[1] for call in made.call_args_list), key=ca.Function.n_instructions)  # the step
    arithmetic = (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV)
    operations = sum(function.instruction_id(index) in arithmetic for index in range(function.n_instructions()))
    random = np.random.default_rng(0)
    policies = random.uniform(0.5, 1, (400, problem.controls.size))
    square = random.random((1000, 1000))
    with threadpool_limits(1):
        ours = timeit.repeat(lambda: simulate_batch(simulator, policies), number=1, repeat=repeats + 1)[1:]
        theirs = timeit.repeat(lambda: square @ square, number=1, repeat=repeats + 1)[1:]
    return {
        "operations": operations,
        "ours": operations * simulator.mesh.steps * len(policies) / np.median(ours),
        "blas": 2 * len(square) ** 3 / np.median(theirs),
    }


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (again, cold_starts, step)}
    print(json.dumps(measures[sys.argv[1]](int(sys.argv[2]))))
