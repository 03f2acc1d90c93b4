"""Convert a `Model` or an SBML file to the text of a problem file, and check that it loads."""

from pathlib import Path

from policyopt.errors import InputError
from policyopt.files.problem_text import problem_text
from policyopt.files.problems import load_problem
from policyopt.files.sbml.importer import import_sbml
from policyopt.files.toml_text import MAX_BYTES
from policyopt.problem.definition import define
from policyopt.problem.model import Model, document_of


def text_of(model: str | Path | Model) -> str:
    """The problem file of a `Model`, or of the model in an SBML file."""
    if isinstance(model, Model):
        return problem_text(document_of(model), load_problem(model, {}, (), "").definition, {}, [])
    if not isinstance(model, str | Path):
        raise InputError(
            f"must be a bundled name, an SBML file or a Model; got {type(model).__name__}", "problem", "new"
        )
    return _text_of_sbml(Path(model).expanduser())


def _text_of_sbml(path: Path) -> str:
    imported = import_sbml(path)
    try:
        definition = define(imported.document)
    except InputError as error:
        raise InputError(
            f"cannot be imported, because it gives an invalid problem: {error}", source=str(path)
        ) from None
    text = problem_text(imported.document, definition, imported.words, imported.warnings)
    if len(text.encode()) > MAX_BYTES:
        raise InputError(f"as a problem file it would be over {MAX_BYTES // 1_000_000} MB", source=str(path))
    return text
