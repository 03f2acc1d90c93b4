"""The folder that `export` writes."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

from policyopt.files.folders import RESULT_FORMAT, replacing, write_summary
from policyopt.files.problems import Problem
from policyopt.files.results import versions
from policyopt.files.saved_problem import write_problem

NL_HEADER_LINES = 10


def write_export(folder: Path, problem: Problem, program: dict[str, Any], model: Any, seed: int) -> None:
    from policyopt.optimize.full import pyomo_model

    with replacing(folder, "export") as new:
        model.write(str(new / "model.nl"), io_options={"symbolic_solver_labels": True})
        # The names stay in model.row and model.col. As comments in the body, they trip CasADi's reader.
        *header, body = (new / "model.nl").read_bytes().split(b"\n", NL_HEADER_LINES)
        (new / "model.nl").write_bytes(b"\n".join([*header, re.sub(rb"[ \t]*#[^\r\n]*", b"", body)]))
        (new / "model.json").write_text(json.dumps(program, separators=(",", ":")), encoding="utf-8")
        shutil.copyfile(pyomo_model.__file__, new / "model.py")
        write_problem(problem, new)
        summary = {"format": RESULT_FORMAT, "command": "export", "problem": problem.name, "title": problem.title}
        write_summary(new, summary | {"versions": versions("pyomo"), "seed": seed})
