"""Random problems whose parameters are times: of conditions, events, the ends of totals, and a control's keys."""

import numpy as np
import tomli_w

import policyopt

HORIZON = 60
SHAPES = [
    {},
    {},
    {},
    {"every": 7, "between": "constant"},
    {"every": 10},
    {"changes": 3},
    {
        "shape": "window",
        "start": {"min": 0, "max": 40},
        "duration": {"min": 0, "max": 40},
        "level": {"min": 0, "max": 1},
    },
]


def timed_problem(seed, path):
    """A problem with the times `a` and `b`, each of which is used in its own way."""
    random = np.random.default_rng(seed)
    times = dict(zip("ab", np.round(random.uniform(8, 35, 2), int(random.integers(0, 3))).tolist(), strict=True))
    beta, price, costs, constraints, events = "0.4", "1", {}, {}, []
    for name in times:
        size = round(float(random.uniform(1.3, 3)), 2)
        match int(random.integers(8)):
            case 0:
                price += f" * where(t < {name}, {size}, 1)"
            case 1:
                price += f" * where(t > {name} and t < {name} + 9, {size}, 1)"
            case 2:
                beta += f" * where(t >= {name}, {round(size / 2, 2)}, 1)"
            case 3:
                events.append({"from": "S", "to": "R", "share": round(size / 10, 2), "at": name})
            case 4:
                events.append({"from": "S", "to": "I", "amount": round(size / 200, 3), "at": name})
            case 5:
                costs[f"until_{name}"] = f"{size} * integral(u**2, 0, {name})"
            case 6:
                costs[f"after_{name}"] = f"{size} * integral(I, {name}, horizon)"
            case 7:
                constraints[f"cap_{name}"] = f"I <= where(t < {name}, {round(0.1 / size, 3)}, 0.1)"
    flows = [{"from": "S", "to": "I", "rate": f"(1 - u) * {beta} * I"}, {"from": "I", "to": "R", "rate": 0.2}]
    document = {
        "format": 1,
        "horizon": HORIZON,
        "parameters": times,
        "model": {"compartments": {"S": 0.99, "I": 0.01, "R": 0}, "flows": flows + events},
        "controls": {"u": {"min": 0, "max": 1, "normal": 0} | SHAPES[random.integers(len(SHAPES))]},
        "costs": costs | {"effort": f"integral({price} * u**2)", "ill": "4 * integral(I)"},
        "constraints": constraints,
        "solver": {"form": str(random.choice(["full", "condensed"])), "starts": 4, "workers": 1},
    }
    if document["controls"]["u"].get("changes"):
        document["solver"]["form"] = "auto"
    path.write_text(tomli_w.dumps(document))
    return times


def slopes_by_solving_again(path, result, name, time):
    """Central differences, over several steps: a short one meets the solver's noise, and a long one a corner."""
    for step in (0.25, 1.0, 0.1):
        moved = (policyopt.load(path, {f"parameters.{name}": time + by}) for by in (-step, step))
        low, high = (policyopt.solve(problem, start_from=result, progress=False).objective for problem in moved)
        yield (high - low) / (2 * step)


def verdicts(seed, path):
    """For each of a random problem's times, whether its sensitivity is `right`, `wrong` or `withheld`."""
    times = timed_problem(seed, path)
    result = policyopt.solve(path, progress=False)
    found = {}
    for name, time in times.items():
        given = result.sensitivities.get(name)
        if given is None:
            found[seed, name] = "withheld"
            continue
        nothing = 1e-6 * result.objective / time
        again = slopes_by_solving_again(path, result, name, time)
        found[seed, name] = "right" if any(abs(given - one) <= 0.05 * abs(one) + nothing for one in again) else "wrong"
    return found
