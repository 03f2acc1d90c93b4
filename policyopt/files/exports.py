"""The Pyomo model that `export` returns, and the folder that it writes."""

import re
import shutil
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.files.folders import RESULT_FORMAT, replacing, write_summary
from policyopt.files.json_text import finite, json_text
from policyopt.files.loaded import LoadedProblem
from policyopt.files.results import versions
from policyopt.files.saved_problem import write_problem
from policyopt.optimize.full import pyomo_model

NL_HEADER_LINES = 10


def build_model(program: dict[str, Any]) -> Any:
    """The Pyomo model of a described program."""
    try:
        return pyomo_model.build(program)
    except pyomo_model.InexpressibleError as error:
        raise InputError(f"this problem cannot be exported: {error}") from None


def write_export(folder: Path, problem: LoadedProblem, program: dict[str, Any], model: Any, seed: int) -> None:
    """Write the model as an AMPL .nl file, and as a description with the script that builds it again."""
    with replacing(folder, "export") as new:
        _write_nl(new / "model.nl", model)
        (new / "model.json").write_text(json_text(finite(program, str)), encoding="utf-8")
        shutil.copyfile(pyomo_model.__file__, new / "model.py")
        write_problem(problem, new)
        summary = {"format": RESULT_FORMAT, "command": "export", "problem": problem.name, "title": problem.title}
        write_summary(new, summary | {"versions": versions("pyomo"), "seed": seed})


def _write_nl(path: Path, model: Any) -> None:
    from pyomo.common.errors import PyomoException

    try:
        model.write(str(path), io_options={"symbolic_solver_labels": True})
    except (ArithmeticError, ValueError, PyomoException) as error:
        raise InputError(f"Pyomo cannot write this problem as an .nl file: {error}") from None
    # The names stay in model.row and model.col. As comments in the body, they trip CasADi's reader.
    *header, body = path.read_bytes().split(b"\n", NL_HEADER_LINES)
    path.write_bytes(b"\n".join([*header, re.sub(rb"[ \t]*#[^\r\n]*", b"", body)]))
