"""Problems with many local optima, from a cold start and by several seeds.

Usage: best_basins.py [SEEDS [WORD]], where WORD picks the rows whose names hold it.
"""

import sys
import tempfile
from pathlib import Path

from process import header, measure, row

CASES = Path(__file__).resolve().parent.parent / "tests" / "cases" / "optimum"
PRICED = 'format = 1\nhorizon = 900\nmodel.use = "rogers"\nparameters.imports = 10\ncosts.use = "rogers-2020"\n'


def main(seeds: str = "5", word: str = "") -> None:
    header("Problem", "Objective, by seed", "Seconds", "GB")
    with tempfile.TemporaryDirectory() as folder:
        priced = Path(folder, "priced.toml")
        priced.write_text(PRICED)
        problems = {f"`{name}`": [name] for name in ("uk-exit-free", "uk-exit-simple", "uk-exit-16100")}
        problems["`uk-exit-priced` with no `every`"] = [str(priced)]
        problems |= {f"`{path.stem}`": [str(path)] for path in sorted(CASES.glob("*.toml"))}
        problems["`running-stock`, condensed"] = [*problems["`running-stock`"], "--set", "solver.form=condensed"]
        for name, arguments in problems.items():
            if word in name:
                runs = [measure("solve", *arguments, "--seed", str(seed)) for seed in range(int(seeds))]
                seconds = [run.seconds for run in runs]
                values = ", ".join(map(objective_of, (run.summary for run in runs)))
                row(name, values, f"{min(seconds):.0f} to {max(seconds):.0f}", f"{max(r.gigabytes for r in runs):.2f}")


def objective_of(summary: dict) -> str:
    value = summary["objective"]
    text = f"{value / 1e9:.3f} bn" if value > 1e9 else f"{value:,.7g}"
    return text if summary["status"] == "optimal" else f"{text} ({summary['status']})"


if __name__ == "__main__":
    main(*sys.argv[1:])
