"""Read one place's series from long tables of rising size, each in a process of its own."""

import datetime
import sys
import tempfile
from pathlib import Path

from process import header, row, timed

READ = """
from pathlib import Path
from policyopt.tables.reader import read_cells
from policyopt.tables.series import read_series
series = read_series(read_cells(Path("long.csv"), {"place": "Region 7", "column": "cases"}))
assert series.columns["cases"].sum() == sum(range(1000)) * 7
"""


def write(path: Path, megabytes: int) -> None:
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(day) for day in range(1000)]
    with path.open("w") as file:
        file.write("date,region,cases,deaths\n")
        region = 0
        while file.tell() < megabytes * 1e6:
            region += 1
            file.writelines(f"{day:%d/%m/%Y},Region {region},{k * region},{k % 97}\n" for k, day in enumerate(days))


def main() -> None:
    header("MB", "Seconds", "GB")
    for megabytes in (5, 25, 50):
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder, "long.csv"), megabytes)
            usage = timed([sys.executable, "-c", READ], folder)
        row(megabytes, f"{usage.seconds:.1f}" if usage.status == 0 else "failed", f"{usage.gigabytes:.2f}")


if __name__ == "__main__":
    main()
