"""The commands that users wait for, and the compiled step beside NumPy and the processor's limit."""

import sys
import tempfile
import time
import timeit
from contextlib import chdir
from pathlib import Path
from statistics import median
from unittest.mock import patch

import casadi as ca
import numpy as np
from process import header, median_of, row, timed
from rivals.cases import UkExit
from rivals.uk_inputs import uk_inputs

import policyopt
from policyopt.codegen import jit
from policyopt.integrators import integrators_for
from policyopt.integrators.inputs import StepInputs
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.step import Readout, build_step
from policyopt.jobs import one_thread
from policyopt.optimize.condensed.batch import policy_simulator
from policyopt.optimize.starts import random_start
from policyopt.problem.expressions.replay import instructions

REPEATS = 3
HEADLINE = Path(__file__).resolve().parent.parent / "results" / "headline" / "policy.csv"


def seconds(work) -> float:
    return median(timeit.repeat(work, number=1, repeat=REPEATS))


def commands() -> None:
    header("Command", "Seconds", "GB", "Cost, £ bn")
    warm = ("--from", str(HEADLINE), "--set", "parameters.beds=13750")
    for label, *arguments in (
        ("solve uk-exit", "uk-exit"),
        ("solve uk-exit-free --from RESULT --set parameters.beds=13750", "uk-exit-free", *warm),
        ("solve uk-exit-priced", "uk-exit-priced"),
    ):
        run = median_of(REPEATS, "solve", *arguments)
        row(f"`{label}`", f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{run.summary['objective'] / 1e9:.3f}")
    for word in ("--help", "list"):
        runs = sorted(timed([sys.executable, "-m", "policyopt", word], ".") for _ in range(REPEATS))
        row(f"`{word}`", f"{runs[REPEATS // 2][0]:.2f}", f"{runs[REPEATS // 2][1]:.2f}", "")


def again() -> None:
    """Solve for other numbers, each time from the last answer."""
    last, times = policyopt.solve("uk-exit", progress=False), []
    with patch.object(jit, "compile_function", side_effect=jit.compile_function) as compiled:
        for infectivity in (2.55, 2.6, 2.65, 2.6, 2.55):
            began = time.monotonic()
            problem = policyopt.load("uk-exit", {"parameters.infectivity": infectivity})
            last = policyopt.solve(problem, start_from=last, progress=False)
            times.append(f"{time.monotonic() - began:.1f} s ({last.status})")
    print(f"Solving uk-exit again takes {', '.join(times)}, and compiles {compiled.call_count} times.")


def step() -> None:
    problem, random = policyopt.load("uk-exit")._definition, np.random.default_rng(0)
    graph, controls = problem.parametric, problem.controls
    simulator, policies = (
        policy_simulator(problem, [graph.objective]),
        [random_start(controls, random) for _ in range(1000)],
    )
    ours = seconds(lambda: simulator(np.array(policies))) / len(policies)
    Path("uk.json").write_text(uk_inputs())
    case = UkExit()
    levels = random.uniform(*case.u_bounds.T, (90, 10))
    theirs = seconds(lambda: case.judge(levels, (), rtol=1e-6))
    print(f"A policy in a batch takes {1e3 * ours:.2f} ms, and by NumPy and solve_ivp {1e3 * theirs:.0f} ms.")

    costs = [item.body for item in graph.reductions if item.how == "integral"]
    mesh, gauss = make_mesh(problem, controls), integrators_for(graph)[0]
    inputs, none = StepInputs(controls, mesh, gauss.sees_slopes), np.empty(0, dtype=int)
    function = build_step(graph, controls, gauss, mesh, inputs, Readout(costs, []), none).function
    flops = sum(op in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV) for op, _, _ in instructions(function))
    square = random.random((1000, 1000))
    limit = 2 / seconds(lambda: square @ square)
    print(
        f"{flops:,} operations a day make {flops * 900 / ours / 1e9:.0f} GFLOPS. BLAS reaches {limit:.0f} on one core."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder), one_thread():
        commands()
        print()
        again()
        step()
