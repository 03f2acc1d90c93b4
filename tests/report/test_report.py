"""report.html, in a real browser."""

import csv
import re
import shutil
from pathlib import Path

import pytest
from examples import cap_problem, one_level, table
from matplotlib.figure import Figure

import policyopt
from policyopt.report.output import figures_of
from policyopt.wording import number

MARKUP = '<img src=x onerror="document.title=1"><b>$\\frac{ & {{ 7*7 }}$'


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


def pages_of(browser, path, paper):
    page = browser.new_page()
    page.goto(Path(path).resolve().as_uri())
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper)))


def hospital(**settings):
    """Advice's problem, with counts that fall from day 21 unless it is today by then."""
    cases = [round(10 * 1.1 ** min(day, 42 - day)) for day in range(1, 36)]
    stated = {"start_date": "2024-01-07", "observed.cases.source": {"time": list(range(1, 36)), "cases": cases}}
    stated |= {"replan.every": 7, "uncertainty.beta": {"uniform": [0.2, 0.6]}, "controls.u.every": 7}
    stated |= {"controls.u.between": "constant", "observed.cases.expression": "3e5 * outflow(S)"}
    stated |= {"observed.cases.summed": True, "observed.cases.likelihood": "poisson", "parameters.cap": 0.005}
    return policyopt.load("sir-cap", stated | {"solver.starts": 4} | settings)


@pytest.mark.long
def test_the_brief_has_dates_labels_one_plot_and_no_symbol_and_the_report_opens_with_it(browser):
    labels = {"labels": {"u": "closures", "I": "people who are ill", "cases": "positive tests"}}
    result = policyopt.replan(hospital(**labels), policy=table(time=[0, 20], u=[0, 0]), today=20)
    page = opened(browser, result.save("out"))
    opening = page.inner_text(".brief")
    page.goto(Path("out/brief.html").resolve().as_uri())
    text = page.inner_text("body")
    assert page.inner_text(".brief") == opening and page.locator("img").count() == 1
    ends = result.summary["reproduction_number"]
    for words in ("27 January 2024", "3 February 2024", "People who are ill", "positive tests", "No change"):
        assert words in text
    assert f"({ends['low']:.2f} to {ends['high']:.2f})" in text
    assert not re.search(
        r"\b(u|I|S|beta|day \d+|median|posterior|belief|particles?|constraints?|feasible|solver)\b", text
    )
    assert [pages_of(browser, "out/brief.html", paper) for paper in ("A4", "Letter")] == [1, 1]
    assert "people who are ill today" in str(result) and "I" in result.trajectory


@pytest.mark.long
def test_the_fullest_brief_is_still_one_page_and_its_alerts_come_first(browser):
    long = "a very long label " * 6 + MARKUP
    settings = {"title": MARKUP * 8, "labels": dict.fromkeys(("u", "I", "cases", "capacity"), long)}
    settings |= {"parameters.cap": 1e-4, "constraints.second": "I <= 1e-3", "constraints.third": "S >= 0.99"}
    problem, past = hospital(**settings), table(time=[0, 35], u=[0.01, 0.01])
    policyopt.replan(problem, policy=past, today=35, folder="advice")
    options = {f"{k} {long}": table(time=[35], u=[k / 10]) for k in range(8)}
    policyopt.forecast(problem, 35, policy=past, options=options, folder="forecast")
    for folder in ("advice", "forecast"):
        page = opened(browser, folder)
        assert page.inner_text(".brief .box >> nth=0").startswith("The model does not fit the latest figures")
        assert page.locator("b").count() == 0
        assert [pages_of(browser, f"{folder}/brief.html", paper) for paper in ("A4", "Letter")] == [1, 1]


def test_the_switching_function_is_the_reports_last_part(browser):
    page = opened(browser, policyopt.solve(cap_problem({"controls.u.every": 5})).save("out"))
    assert page.locator("h2").all_inner_texts()[-1].startswith("For the specialist")
    assert [
        alt.startswith("Switching function")
        for alt in page.eval_on_selector_all("img", "all => all.map(one => one.alt)")
    ][::-1].index(True) == 0
    assert page.locator("section:not(.specialist) img[alt*=Switching]").count() == 0


def test_labels_name_things_in_words_and_plots_but_not_in_tables_and_a_stray_one_is_a_warning():
    labels = {"u": "closures", "I": "the ill", "effort": "lost trade", "capacity": "the wards", "beta": "spread"}
    result = policyopt.solve(
        policyopt.load("sir-cap", {"labels": labels | {"gama": "recovery"}, "controls.u.every": 10})
    )
    for words in ("closures: ", "  lost trade ", "the wards (I <= cap) is met", "limit on the ill", "spread +"):
        assert words in str(result)
    assert list(result.policy) == ["time", "u"] and list(result.costs) == ["effort"]
    (warning,) = result.warnings
    assert warning["code"] == "unused-label" and 'did you mean "gamma"' in warning["message"]
    plots = figures_of(result._shown, Figure)
    assert plots["policy"].axes[0].get_ylabel() == "closures"
    assert plots["constraint-1"].axes[0].get_title() == "the ill"
    assert "the ill" in policyopt.check(result.save("out"))
