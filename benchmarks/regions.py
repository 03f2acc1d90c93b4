"""Groups at scale: the problems of the language, the UK's regions, and the growth of a gradient's cost.

python benchmarks/regions.py [growth] [literature] [provinces] [uk]
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import policyopt
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.shooting.program import Scales, ShootingProgram

LITERATURE = ("least-time", "build-beds", "share-stock", "cholera", "four-regions")


def provinces(count, neighbours, seed=0):
    """Invented provinces on a ring that share a daily supply of vaccine. Each has travel to so many others."""
    random = np.random.default_rng(seed)
    apart = np.abs((np.arange(count)[:, None] - np.arange(count) + count // 2) % count - count // 2)
    visits = random.random((count, count)) * ((apart > 0) & (apart <= neighbours // 2))
    people = random.uniform(1e5, 1e6, count)
    model = policyopt.Model(horizon=91)
    model.group("province", [f"P{k:04}" for k in range(count)])
    model.population(people)
    travel = model.parameter("travel", 0.85 * np.eye(count) + 0.15 * visits / visits.sum(axis=1)[:, None])
    beta = model.parameter("beta", random.uniform(0.2, 0.35, count))
    S = model.compartment("S", 0.998 * model.N)
    E = model.compartment("E", stages=2, infected=True)
    I = model.compartment("I", 0.002 * model.N, stages=4, infected=True)
    R, V = model.compartment("R"), model.compartment("V")
    size = policyopt.fn.initial(model.N)
    doses = model.control("doses", by="province", min=0, max=0.0085 * size, normal=0, every=1, between="constant")
    force = travel @ (beta * (I @ travel) / (size @ travel))
    model.flow(S, E, rate=force)
    model.flow(S, V, total=doses * S / (S + E + R))
    model.flow(E, I, rate=0.25)
    model.flow(I, R, rate=0.2)
    model.cost("infections", policyopt.fn.integral(policyopt.fn.sum(force * S)))
    model.constraint("supply", policyopt.fn.sum(doses) <= 0.001 * people.sum())
    return policyopt.load(model)


def growth():
    print("| Regions | States | To build the step | Loops | One gradient | Its memory |\n|---|---|---|---|---|---|")
    for count in (100, 1_000):
        problem = provinces(count, 6)._definition
        began = time.process_time()
        scales = Scales({"supply": 1e5}, np.ones(1))
        mesh = make_mesh(problem, problem.controls)
        program = ShootingProgram.of(problem.parametric, problem.controls, mesh, scales, Options(tuned=False))
        built = time.process_time() - began
        tracemalloc.start()
        fresh = program.with_controls(problem.controls)
        seconds = []
        for _ in range(7):
            began = time.process_time()
            fresh.evaluate(np.full(program.size, 0.1)).gradient(1.0, np.zeros(program.rows))
            seconds.append(time.process_time() - began)
        memory = tracemalloc.get_traced_memory()[0] / 1e6
        tracemalloc.stop()
        loops = len(program.problem.rollout._forward._tape.loops)
        size = problem.graph.states.size - count
        print(f"| {count:,} | {size:,} | {built:.1f} s | {loops} | {1e3 * min(seconds):.1f} ms | {memory:.0f} MB |")


def timed(name, problem):
    began = time.monotonic()
    result = policyopt.solve(problem, progress=False)
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "result")
    print(f"| {name} | {result.status} | {result.objective:,.7g} | {time.monotonic() - began:.1f} s |", flush=True)


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["growth", "literature", "provinces", "uk"]
    if "growth" in wanted:
        growth()
    for name in LITERATURE if "literature" in wanted else ():
        timed(name, name)
    if "provinces" in wanted:
        timed("107 provinces, with travel between all", provinces(107, 107))
    if "uk" in wanted:
        timed("uk-regions", "uk-regions")
        timed("uk-regions, with one national measure", policyopt.load("uk-regions", unset="controls.restrictions.by"))
