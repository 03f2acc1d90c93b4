"""Small problems that can be planned again, and the controller's course in one truth of them."""

from pathlib import Path

import numpy as np
import tomli_w

import policyopt
from policyopt.simulation.run import simulate
from policyopt.studies.replanning.context import planning_context
from policyopt.studies.replanning.controller import before_data, run_review
from policyopt.studies.replanning.settings import Settings
from policyopt.studies.replanning.truth import run_controller

U = {"min": 0, "max": 1, "normal": 0}
STEPS = U | {"every": 5, "between": "constant"}
CASES = {"expression": "1e4 * outflow(S)", "summed": True, "likelihood": "negative_binomial", "dispersion": 30}
TOWN = {
    "horizon": 40,
    "parameters": {"beta": 0.5},
    "uncertainty": {"beta": {"uniform": [0.4, 0.6]}},
    "model": {
        "compartments": {"S": 0.998, "I": 0.002, "R": 0},
        "flows": [{"from": "S", "to": "I", "rate": "(1 - u) * beta * I"}, {"from": "I", "to": "R", "rate": 0.2}],
    },
    "controls": {"u": STEPS},
    "costs": {"effort": "integral(u)"},
    "constraints": {"cap": "I <= 0.12"},
    "replan": {"every": 5, "observed": {"cases": CASES | {"delay": 1}}},
    "solver": {"starts": 4, "step": 0.5},
}
GROWTH = {
    "horizon": 20,
    "parameters": {"r": 0.2},
    "uncertainty": {"r": {"normal": [0.2, 0.03]}},
    "model": {"compartments": {"I": 100}, "flows": [{"to": "I", "total": "(r - u) * I"}]},
    "decisions": {"u": {"min": -1, "max": 2, "normal": 0}},
    "costs": {"all": "1000 * integral(u) + final(I)"},
    "replan": {"every": 5, "observed": {"size": {"expression": "I", "sd": 10}}},
    "solver": {"starts": 4},
}


def written(base=TOWN, **tables):
    """A problem file with these tables in place of the base's. One that is None is left out."""
    path = Path(f"problem-{len(list(Path().glob('*.toml')))}.toml")
    document = {key: value for key, value in ({"format": 1} | base | tables).items() if value is not None}
    path.write_text(tomli_w.dumps(document))
    return path


def watching(every=5, **keys):
    return {"every": every, "observed": {"cases": keys}}


def rehearsed(problem, truths, **keys):
    return policyopt.replan(problem, truths=truths, progress=False, **keys)


class Controller:
    """The controller of a problem, after its first review."""

    def __init__(self, path):
        self.settings = Settings(policyopt.load(path)._definition)
        self.context = planning_context(self.settings, self.settings.scheduled(), 0)
        start = before_data(self.context, 256)
        self.first = run_review(self.context, start, 0, start.counts)

    def course(self, *truth, noise=0):
        return run_controller(self.context, self.first, np.array(truth), noise)

    def run(self, *truth):
        """What it did in a truth, and the simulator's run of that."""
        course = self.course(*truth)
        return course, simulate(self.settings.sampler.defined(np.array(truth)), course.policy)
