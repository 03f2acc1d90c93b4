"""Invented provinces, to measure how the work grows with the number of regions."""

import time
import tracemalloc
from dataclasses import dataclass

import numpy as np

import policyopt
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.shooting.program import Scales, ShootingProgram


@dataclass(frozen=True)
class GradientCost:
    """What it takes to build the compiled integrator and to evaluate one gradient. Times are CPU seconds."""

    build_seconds: float
    loops: int
    seconds: float
    megabytes: float


def provinces(count: int, neighbours: int) -> policyopt.Problem:
    """Invented provinces on a ring that share a daily supply of vaccine. Each has travel to so many others."""
    random = np.random.default_rng(0)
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


def gradient_cost(count: int) -> GradientCost:
    """The cost of a gradient for so many provinces, each with travel to six others."""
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
    megabytes = tracemalloc.get_traced_memory()[0] / 1e6
    tracemalloc.stop()
    loops = len(program.problem.rollout.forward._tape.loops)
    return GradientCost(built, loops, min(seconds), megabytes)
