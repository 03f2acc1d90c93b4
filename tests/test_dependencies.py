"""What the package declares is what it imports."""

import ast
import graphlib
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import grimp
from examples import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def names(requirements):
    return {re.match(r"[\w.-]+", one)[0].lower().replace("_", "-") for one in requirements}


def imported():
    """The distributions that the package's import statements and calls of `import_module` name."""
    modules = set()
    for path in (ROOT / "policyopt").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        modules |= set(re.findall(r'import_module\("(\w+)', text))
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module.partition(".")[0])
    owners = packages_distributions()
    others = modules - sys.stdlib_module_names - {"policyopt"}
    return names(owner for module in others for owner in owners.get(module, [module]))


def test_every_dependency_is_imported_and_every_import_is_declared():
    required = names(PROJECT["dependencies"])
    extras = PROJECT["optional-dependencies"]
    optional = names(one for extra in extras.keys() - {"test", "bench", "dev"} for one in extras[extra])
    assert "psutil" in required  # loky needs it where there is no pgrep, and does not declare it
    assert required - imported() == set()
    assert imported() - required - optional == set()


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those made only for type checking, count too."""
    graph = grimp.build_graph("policyopt", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    graphlib.TopologicalSorter(imports).prepare()  # or raises an error that names the circle
