"""The manual's recipes, from its own text."""

import re
from pathlib import Path

import pytest

import policyopt

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
RECIPES = re.findall(r"^#+ ([^\n]*)\n.*?```toml\n(.*?)```.*?\*\*([\d,.]+)\*\*", PAGE, re.S | re.M)


@pytest.mark.parametrize(("title", "text", "figure"), RECIPES, ids=[title for title, *_ in RECIPES])
def test_each_recipe_gives_the_figure_that_the_page_quotes(title, text, figure):
    Path("town.toml").write_text(RECIPES[0][1])
    Path("recipe.toml").write_text('format = 1\nextends = "town.toml"\n' + ("" if title == "Recipes" else text))
    result = policyopt.solve("recipe.toml", progress=False)
    assert result.status == "optimal"
    found = result.decisions["extra"] if "extra" in text else result.objective
    assert float(figure.replace(",", "")) == pytest.approx(found, rel=5e-3)


def test_no_quoted_figure_is_skipped():
    assert [figure for *_, figure in RECIPES] == re.findall(r"\*\*([\d,.]+)\*\*", PAGE) != []
