"""policyopt's time and memory."""

import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Annotated

import policyopt
from harness.jobs import Store
from harness.parts import Only, Repeats, chosen, run_part
from harness.paths import ROOT
from harness.process import NoResult, cache_in, measure
from harness.tables import header, paragraph, row, two_figures
from timing.commands import MORE_BEDS, Commands, Timing, in_process
from timing.fragility import cost_and_error
from timing.provinces import gradient_cost, provinces
from timing.stages import shares_by_stage

FROM_THE_LITERATURE = ("least-time", "build-beds", "share-stock", "cholera", "four-regions")
SCREEN_WIDTHS = (1400, 360)  # in pixels: a desktop and a phone


def commands(repeats: Repeats = 3, only: Only = ()) -> None:
    """The time of the main commands, in units of P: the time of an expert's script for `uk-exit`. Needs gcc."""
    with tempfile.TemporaryDirectory() as scratch:
        bench = Commands(repeats, Path(scratch))
        rows = bench.rows()
        labels = chosen(rows, only)
        unit = bench.script.seconds
        print(f"P is {unit:.1f} s.\n")
        header("Measure", "In P", "GB", "Result, £ bn")
        for label in labels:
            try:
                timing = rows[label]()
            except NoResult as failure:
                timing = Timing(None, result=str(failure))
            in_units = two_figures(timing.seconds / unit) if timing.seconds else ""
            row(label, in_units, two_figures(timing.gigabytes) if timing.gigabytes else "", timing.result)


def fragility(repeats: Repeats = 5, only: Only = ()) -> None:
    """The time that the fragility table adds to a solve, and how far its rows are from `simulate`."""
    for name in chosen(("uk-exit-free", "sir-cap"), only):
        added, error = cost_and_error(name, repeats)
        paragraph(
            f"It adds {added:.1%} to `solve {name}`. Its rows for parameters are within {error:.2%} of `simulate`."
        )


def stages(problem: Annotated[str, "a bundled problem that has the parameter `beds`"] = "uk-exit") -> None:
    """The share of a solve's time that each stage takes, from a cold start and from an earlier answer."""
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder, "first")
        runs = {
            f"`solve {problem}`": ["--out", first],
            "With `--from`, after a change in beds": ["--from", first, *MORE_BEDS, "--out", Path(folder, "second")],
        }
        for label, flags in runs.items():
            shares = shares_by_stage(["solve", problem, *flags], cache_in(folder))
            paragraph(f"{label}:", "; ".join(f"{stage} {share:.0%}" for stage, share in shares.most_common()) + ".")


def arithmetic(repeats: Repeats = 3) -> None:
    """The compiled integrator's rate of arithmetic, beside that of a matrix product in BLAS."""
    rate = in_process("step", repeats)
    paragraph(
        f"The compiled integrator does arithmetic at {rate['ours'] / rate['blas']:.2f} of the rate of BLAS:",
        f"{rate['ours'] / 1e9:.1f} against {rate['blas'] / 1e9:.1f} GFLOPS,",
        f"with {rate['operations']:,} operations a step.",
    )


def regions(only: Only = ()) -> None:
    """The time to solve and save problems with regions and one-off decisions, in a running process."""
    many = provinces(107, 107)
    definition = many._definition
    states = definition.graph.states.size - 107  # without the count of doses in each province
    sizes = f"{states:,} states and {definition.controls.size:,} decisions"
    problems = {f"`{name}`": name for name in FROM_THE_LITERATURE}
    problems[f"107 invented provinces that share a daily supply: {sizes}"] = many
    problems["`uk-regions`"] = "uk-regions"
    problems["The same, with one national measure"] = policyopt.load("uk-regions", unset="controls.restrictions.by")
    labels = chosen(problems, only)
    header("Problem", "Objective", "Seconds")
    for label in labels:
        began = time.monotonic()
        result = policyopt.solve(problems[label], progress=False)
        with tempfile.TemporaryDirectory() as folder:
            result.save(Path(folder, "result"))
        seconds = time.monotonic() - began
        objective = f"£{result.objective / 1e9:.1f} bn" if result.objective > 1e9 else f"{result.objective:,.7g}"
        row(label, objective if result.status == "optimal" else f"{objective}, `{result.status}`", two_figures(seconds))


def growth(counts: Annotated[tuple[int, ...], "the numbers of regions"] = (100, 1_000)) -> None:
    """How the cost of a gradient grows with the number of regions."""
    header("Regions", "Seconds to build the integrator", "Loops in its code", "Milliseconds for a gradient", "Its MB")
    for count in counts:
        cost = gradient_cost(count)
        row(f"{count:,}", f"{cost.build_seconds:.1f}", cost.loops, f"{1e3 * cost.seconds:.0f}", f"{cost.megabytes:.0f}")


def compare(samples: Annotated[int, "draws of the uncertain parameters"] = 10_000) -> None:
    """The time and memory of `policyopt compare` for four UK policies."""
    policies = [ROOT / "results" / "headline" / "policy.csv"]
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("uk-exit", "uk-exit-priced", "uk-exit-simple"):
            policies.append(policyopt.solve(name, progress=False).save(Path(scratch, name)))
        run = measure(
            "compare", *policies, "--problem", "uk-exit-uncertain", "--samples", samples, "--threshold", 300000
        )
    paragraph(
        f"Comparing four UK policies and no intervention on {samples:,} draws",
        f"takes {run.seconds:.0f} s and {run.gigabytes:.1f} GB.",
    )


def explorer(store: Store, positions: Annotated[int, "positions of each of the two sliders"] = 10) -> None:
    """The size of `explore.html` for a sweep of `uk-exit`, and how fast it responds to a slider. Needs Chromium."""
    from timing.explorer import slider_milliseconds  # only this part needs Playwright

    over = {
        "parameters.beds": [8_000 + 1_500 * step for step in range(positions)],
        "parameters.infectivity": [round(2.1 + 0.1 * step, 1) for step in range(positions)],
    }
    folder = store.folder / f"sweep-{positions}"
    policyopt.sweep(policyopt.load("uk-exit", {"solver.starts": 8}), over, folder=folder)
    page = folder / "explore.html"
    paragraph(f"`explore.html` for {positions**2} solved cells has {page.stat().st_size / 1e6:.1f} MB.")
    for width in SCREEN_WIDTHS:
        times = slider_milliseconds(page, positions, width)
        paragraph(
            f"At {width} pixels, a slider takes a median of {median(times):.0f} ms, and at most {max(times):.0f} ms."
        )


if __name__ == "__main__":
    run_part(__doc__, commands, fragility, stages, arithmetic, regions, growth, compare, explorer)
