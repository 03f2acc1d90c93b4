"""report.html, in a real browser."""

import csv
import shutil
from pathlib import Path

import pytest
from examples import cap_problem, one_level, table
from servers import need

import policyopt
from policyopt.wording import number

MARKUP = '<img src=x onerror="document.title=1"><b>$\\frac{ & {{ 7*7 }}$'


@pytest.fixture(scope="module")
def browser():
    program = need(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def opened(browser, folder, width=1000):
    """The page alone, away from its folder, which must ask for nothing else."""
    page, asked = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(address := Path(shutil.copy(Path(folder, "report.html"), "alone.html")).resolve().as_uri())
    assert [url for url in asked if not url.startswith("data:")] == [address]
    assert page.evaluate("document.images.length > 0 && [...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


def test_the_report_opens_with_the_answer_and_fits_a_phone_and_a_printed_page(browser):
    page = opened(browser, policyopt.simulate("uk-do-nothing").save("out"), width=360)
    assert "£23.2 bn" in page.inner_text(".lead")
    headings = page.locator("h2").all_inner_texts()
    assert [*headings[:3], headings[-1]] == ["The policy", "The epidemic", "The costs", "The assumptions"]
    assert "Rogers (2020)" in page.inner_text(".assumptions")
    assert page.pdf().startswith(b"%PDF")


def test_choosing_a_point_of_a_front_shows_its_policy_alone(browser):
    policyopt.tradeoff(one_level("(1 - x)**2"), "x", "y", points=3, folder="out")
    page = opened(browser, "out")
    for index in (0, 2):
        page.get_by_role("radio").nth(index).click()
        (shown,) = page.locator(".choice:visible h3").all_inner_texts()
        assert shown.startswith(f"Point {index + 1}:")


def test_a_user_s_text_stays_text_in_the_page_the_plots_and_the_tables(browser):
    problem = cap_problem({"title": MARKUP, "currency": "$", "controls.u.phrase": MARKUP, "time_unit": "<i>"})
    result = policyopt.simulate(problem, table(time=[0], u=[0.5]))
    page = opened(browser, result.save("out"))
    assert page.title() == page.inner_text("h1") == MARKUP and page.locator("b, i").count() == 0
    assert "<b>" not in result._repr_html_() and "data:image/png" in result._repr_html_()

    page = opened(browser, policyopt.compare({"=1+1": result, MARKUP: policyopt.simulate(problem)}).save("both"))
    assert MARKUP in page.inner_text("table >> nth=0") and page.locator("b, i").count() == 0
    with Path("both/comparison.csv").open(encoding="utf-8") as file:
        assert [row["option"] for row in csv.DictReader(file)] == ["'=1+1", MARKUP]


def test_large_numbers_read_as_words():
    assert [number(value) for value in (18.1e9, 2.5e6, 12_500)] == ["18.1 bn", "2.5 m", "12,500"]
