"""policyopt's command line with one alteration. Usage: python -m timing.altered_cli MODE COMMAND...

The mode `plain` alters nothing, `no_fragility` leaves out the fragility table, and `stages` writes `stages.json`.
"""

import json
import sys
import time
from pathlib import Path

from policyopt.cli import run


def run_solve(with_fragility: bool) -> int:
    from policyopt.report import fragility  # imported either way, so that only the table's own work differs

    def without_table(*arguments, whole=fragility.replace, **keys):
        return whole(*arguments, **keys | ({"addendum": None} if "addendum" in keys else {}))

    if not with_fragility:
        fragility.replace = without_table
    return run()


def run_with_stages() -> int:
    """Write the name of each stage of the progress line, with the moment at which it began, by time.time()."""
    from policyopt.progress import Progress

    stages = []
    Progress.__call__ = lambda _, stage, best=None, count="": stages.append((stage, time.time()))
    Progress.__exit__ = lambda *_: stages.append(("the report and the plots", time.time()))
    status = run()
    Path("stages.json").write_text(json.dumps(stages))
    return status


if __name__ == "__main__":
    mode = sys.argv.pop(1)
    sys.exit(run_with_stages() if mode == "stages" else run_solve(with_fragility=mode == "plain"))
