"""Run one tool on one problem. Usage: python -m rivals.run_tool TOOL PROBLEM STEPS SECONDS.

A peer leaves its policies in the working folder, as a `Trail`. policyopt leaves its result's figures as JSON.
"""

import json
import sys
from importlib import import_module
from pathlib import Path


def run_policyopt(name: str, steps: int) -> None:
    import policyopt
    from timing.in_process import followed, same_grid

    problem = policyopt.load(name, same_grid(900 // steps) if name == "uk-exit" else {})
    result, costs = followed(problem)
    met = all(constraint["met"] for constraint in result.constraints.values())
    Path("policyopt.json").write_text(json.dumps({"objective": result.objective, "met": met, "costs": costs}))


def run_peer(tool: str, name: str, steps: int, seconds: float) -> None:
    from rivals.cases import CASES
    from rivals.trail import Trail

    trail = Trail(seconds)
    case = CASES[name]()
    module, *variant = tool.split("-")
    policy = import_module(f"rivals.with_{module}").solve(case, steps, trail, *variant)
    trail.write(*policy)
    if name != "uk-exit":  # policyopt checks its answer with a simulator, so the peers do too
        print(*case.judge(*policy))


if __name__ == "__main__":
    tool, name, steps, seconds = sys.argv[1:]
    if tool == "policyopt":
        run_policyopt(name, int(steps))
    else:
        run_peer(tool, name, int(steps), float(seconds))
