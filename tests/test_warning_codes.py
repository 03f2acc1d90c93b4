"""The manual lists exactly the warning codes that the source can give."""

import ast
import re

from examples import ROOT


def codes_in(path):
    """The first argument of each `Notice(...)` and `notes.warn(...)`, where that is text or a module's constant."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    constants = {ast.unparse(line.targets[0]): line.value for line in tree.body if isinstance(line, ast.Assign)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and re.search(r"\bNotice$|(?<!warnings)\.warn$", ast.unparse(node.func)):
            code = node.args[0] if node.args else next(word.value for word in node.keywords if word.arg == "code")
            code = constants.get(ast.unparse(code), code)
            if isinstance(code, ast.Constant):
                yield code.value
            else:
                assert ast.unparse(code).endswith("code"), (
                    f"{path}:{node.lineno} neither states a code nor passes one on"
                )


def test_every_warning_code_is_listed_once_and_every_listed_one_exists():
    listed = re.findall(r"^\| `([^`]+)` \|", (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8"), re.MULTILINE)
    in_source = {code for path in (ROOT / "policyopt").rglob("*.py") for code in codes_in(path)}
    assert sorted(listed) == sorted(in_source)
