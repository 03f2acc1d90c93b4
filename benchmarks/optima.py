"""How good policyopt's optima are."""

import math
import tempfile
import time
from collections import Counter
from itertools import islice, product
from pathlib import Path
from statistics import median
from typing import Annotated

import optuna

import policyopt
from harness.jobs import Store, in_parallel
from harness.parts import Only, Seeds, chosen, run_part
from harness.paths import HARD_CASES
from harness.process import measure, set_flags, summary_of
from harness.tables import header, paragraph, row, span
from multistart.switches import SWITCHES
from multistart.tables import print_ablation, print_reliability
from multistart.trials import TRIALS
from policyopt.optimize.settings import STARTS
from random_problems.table import print_answers
from rivals.known import KNOWN

UK_SETTINGS = {
    f"{name} = {value}": set_flags({f"parameters.{name}": value})
    for name, value in [
        ("infectivity", 1.5),
        ("infectivity", 3),
        ("infectivity", 4),
        ("beds", 6_000),
        ("death_factor", 10),
        ("distancing_weight", 0.05),
    ]
}
EVERY_TWO_DAYS = {
    f"controls.{name}.{key}": value
    for name in ("activity", "mixing")
    for key, value in {"every": 2, "between": "constant"}.items()
}
# For each problem, what is hard about it, and the exact optimum where that is known.
STIFF_AND_STEEP = {
    "dying-out": ("Good policies make the equations stiff", ""),
    "dying-out-window": ("The same, with a window", ""),
    "concave-changes": ("A square-root cost, with two changes", "3 + ln 1e6"),
    "concave-cost": ("A concave cost, with free timing", "1 + ln 10"),
    "empty-region": ("`I**0.97` where nobody is infected", ""),
}
SAMPLERS = ("cmaes", "tpe", "nsga2", "qmc", "random")


def known(only: Only = ()) -> None:
    """The small problems, beside their known answers."""
    names = chosen(KNOWN, only)
    header("Problem", "Status", "Objective", "Known", "Difference")
    for name, summary in zip(names, in_parallel(summary_of, [("solve", name) for name in names]), strict=True):
        found = summary["objective"]
        row(f"`{name}`", summary["status"], f"{found:.7g}", f"{KNOWN[name]:.7g}", f"{found - KNOWN[name]:.1e}")


def reliability(store: Store, seeds: Seeds = 10, only: Only = ()) -> None:
    """How often the default search reaches the best known cost, and how soon."""
    print_reliability(store, chosen(TRIALS, only), seeds)


def ablation(
    store: Store,
    seeds: Seeds = 10,
    only: Annotated[tuple[str, ...], "use only the problems whose names contain one of these words"] = (),
    without: Annotated[tuple[str, ...], "switch off only the heuristics whose names contain one of these words"] = (),
) -> None:
    """What each heuristic of the search is worth.

    It starts from the runs of `reliability`, so give both the same --keep folder.
    """
    print_ablation(store, chosen(TRIALS, only), seeds, chosen(SWITCHES, without))


def starts(store: Store, times: Annotated[int, "the multiple of the default starts"] = 20, only: Only = ()) -> None:
    """The default solve of `uk-exit-free`, beside a far longer search and two other shapes of policy."""
    labels = chosen(UK_SETTINGS, only)
    rivals = {
        # Another seed, so that the long run does not begin with the default run's starts.
        f"{times} times the starts": ["uk-exit-free", "--seed", "1", *set_flags({"solver.starts": times * STARTS})],
        "Every two days": ["uk-exit-free", *set_flags(EVERY_TWO_DAYS)],
        "Few changes": ["uk-exit-simple"],
    }
    # The default runs are timed, so they run one at a time, before the others.
    defaults = [store.result(measure, "solve", "uk-exit-free", *UK_SETTINGS[label]) for label in labels]
    jobs = [("solve", *rival, *UK_SETTINGS[label]) for label in labels for rival in rivals.values()]
    summaries = store.in_parallel(summary_of, jobs)
    header("Setting", "Default", "Its seconds", *rivals, "The default, above the best")
    for label, default in zip(labels, defaults, strict=True):
        ours = _verified_cost(default["summary"])
        others = [_verified_cost(summary) for summary in islice(summaries, len(rivals))]
        costs = [f"{other / 1e9:.3f}" for other in others]
        row(label, f"{ours / 1e9:.3f}", f"{default['seconds']:.0f}", *costs, f"{max(ours / min(others) - 1, 0):.2%}")


def _verified_cost(summary: dict) -> float:
    return summary["objective"] if summary["verified"] else math.inf


def stiff(store: Store, seeds: Seeds = 10, only: Only = ()) -> None:
    """Stiff and steep problems: the worst objective of several seeds, by default and in each of the two forms."""
    names = chosen(STIFF_AND_STEEP, only)
    solves = {name: [("solve", HARD_CASES / f"{name}.toml", "--seed", seed) for seed in range(seeds)] for name in names}
    header("Problem", "What is hard", "Objective", "Seconds")
    summaries = {"auto": {}}
    for name in names:
        difficulty, exact = STIFF_AND_STEEP[name]
        runs = [store.result(measure, *command) for command in solves[name]]
        summaries["auto"][name] = [run["summary"] for run in runs]
        worst = _objective(max(map(_verified_cost, summaries["auto"][name])))
        seconds = span([run["seconds"] for run in runs], ".0f")
        row(f"`{name}`", difficulty, f"{worst}, which is {exact}" if exact else worst, seconds)
    for form in ("full", "condensed"):
        jobs = [(*command, "--set", f"solver.form={form}") for name in names for command in solves[name]]
        results = store.in_parallel(summary_of, jobs)
        summaries[form] = {name: list(islice(results, seeds)) for name in names}
    for form, by_problem in summaries.items():
        paragraph(f'With `solver.form = "{form}"`:', *(_outcomes(name, own) for name, own in by_problem.items()))


def _objective(value: float) -> str:
    return f"{value / 1e9:.3f} bn" if value > 1e9 else f"{value:.4f}"


def _outcomes(name: str, summaries: list[dict]) -> str:
    statuses = Counter(summary["status"] for summary in summaries)
    counts = " and ".join(f"{count} `{status}`" for status, count in statuses.most_common())
    return f"`{name}` has {counts}, at {_objective(max(map(_verified_cost, summaries)))} or less."


def papers(only: Only = ()) -> None:
    """The best day to start a lockdown in the staged SEIR model, for two different aims."""
    names = chosen(("west-sussex-timing", "west-sussex-critical-peak"), only)
    header("Problem", "Best start, day")
    for name, summary in zip(names, in_parallel(summary_of, [("solve", name) for name in names]), strict=True):
        row(f"`{name}`", f"{summary['decisions']['restriction.start']:.0f}")


def samplers(
    seconds: Annotated[float, "the time for each search"] = 10,
    seeds: Seeds = 3,
    problems: Annotated[tuple[str, ...], "bundled UK problems"] = ("uk-exit-staged", "uk-exit-16100", "uk-exit"),
    only: Only = (),
) -> None:
    """The samplers of `policyopt search` at equal time, with no polishing, beside `policyopt solve`.

    Each sampler gets the trials that it can do in that time. A cell has the median cost over the seeds.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    names = chosen(SAMPLERS, only)
    header("Sampler", *(f"`{problem}`" for problem in problems))
    for sampler in names:
        trials = {problem: int(seconds * _trials_a_second(problem, sampler)) for problem in problems}
        jobs = [(problem, sampler, trials[problem], seed) for problem, seed in product(problems, range(seeds))]
        costs = list(in_parallel(_searched_cost, jobs))
        cells = []
        for index, problem in enumerate(problems):
            cost = median(costs[index * seeds : (index + 1) * seeds])
            text = f"{cost / 1e9:.1f}" if math.isfinite(cost) else "none feasible"
            cells.append(f"{text} ({trials[problem]:,} trials)")
        row(f"`{sampler}`", *cells)
    cells = []
    for problem in problems:
        began = time.monotonic()
        cost = policyopt.solve(problem, progress=False).objective
        cells.append(f"{cost / 1e9:.1f} ({time.monotonic() - began:.0f} s)")
    row("`solve`, which uses gradients", *cells)


def _trials_a_second(problem: str, sampler: str) -> float:
    """A sampler's speed, storage included, from the times that a short study stored."""
    with tempfile.TemporaryDirectory() as folder:
        policyopt.search(problem, 400, folder=folder, sampler=sampler, polish=False, progress=False)
        backend = optuna.storages.journal.JournalFileBackend(str(Path(folder, "study.log")))
        trials = optuna.load_study(study_name=None, storage=optuna.storages.JournalStorage(backend)).trials
    return 128 / (trials[384].datetime_complete - trials[256].datetime_complete).total_seconds()


def _searched_cost(problem: str, sampler: str, trials: int, seed: int) -> float:
    with policyopt.running_on(workers=1):
        result = policyopt.search(problem, trials, sampler=sampler, polish=False, seed=seed, progress=False)
    return result.objective if result.verified else math.inf


def random(
    store: Store,
    count: Annotated[int, "how many problems"] = 200,
    first: Annotated[int, "the number of the first problem"] = 0,
    times: Annotated[int, "also check the sensitivities, and compare with this multiple of the starts"] = 0,
) -> None:
    """Seeded random problems, judged by a separate integrator and by small changes to each optimum."""
    print_answers(store, range(first, first + count), times)


if __name__ == "__main__":
    run_part(__doc__, known, reliability, ablation, starts, stiff, papers, samplers, random)
