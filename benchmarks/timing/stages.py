"""How the time of a whole process divides among the stages that its progress line names."""

import json
import re
import tempfile
from collections import Counter
from itertools import pairwise
from pathlib import Path

from harness.process import NoResult, timed


def shares_by_stage(arguments: list, environment: dict) -> Counter[str]:
    """The share of a policyopt command's time that each stage takes. Numbered rounds count as one stage."""
    with tempfile.TemporaryDirectory() as folder:
        usage = timed("timing.altered_cli", ["stages", *arguments], folder, environment=environment)
        if usage.status != 0:
            raise NoResult(usage, folder)
        stages = json.loads(Path(folder, "stages.json").read_text())
    shares = Counter()
    moments = [("imports and loading", usage.began), *stages, ("", usage.began + usage.seconds)]
    for (stage, began), (_, ended) in pairwise(moments):
        shares[re.sub(r", round \d+.*", "", stage)] += (ended - began) / usage.seconds
    return shares
