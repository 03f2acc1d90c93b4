"""One tool on one problem. Usage: run.py TOOL PROBLEM STEPS SECONDS. It prints the objective and any excess."""

import sys
import time
from importlib import import_module

if __name__ == "__main__":
    tool, name, steps, seconds = sys.argv[1:]
    deadline = time.monotonic() + float(seconds)
    if tool == "policyopt":
        import policyopt

        result = policyopt.solve(name, progress=False)
        print(result.objective, float(not result.verified))
    else:
        case = import_module("cases").CASES[name]()
        print(*case.judge(*import_module(f"with_{tool}").solve(case, int(steps), deadline)))
