"""explore.html, in a real browser with the network off."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import ROOT, cap_problem, one_level, table
from hypothesis import given
from hypothesis import strategies as st

import policyopt
import policyopt.result  # now, or it would keep the patched `draw_pictures` for every later test
from policyopt.report import output
from policyopt.report.explorer.panels import TOLERANCE, simplified
from policyopt.wording import number

MARKUP = '</script><script>document.title=1</script><!-- <img src=x onerror="document.title=2"><b>$$x$$ & {{ 7*7 }}'
DRAWN = "name => [...plots].find(([own]) => own.includes(name))[1].lines.map(line => line.curve.data)"


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    """Those of each cell take longer than all else here, and the page has none."""
    monkeypatch.setattr(output, "draw_pictures", lambda shown: output.Drawn([], []))


@pytest.fixture
def explore(browser):
    """Opens a copy of a folder's page, which must ask for nothing else, raise no error and fit the screen."""
    faults, pages = [], []

    def opened(folder, width=1200, address=""):
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
        place = Path(shutil.copy(Path(folder, "explore.html"), "alone.html")).resolve().as_uri()
        page.on("request", lambda request: request.url.startswith((place, "data:")) or faults.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.goto(place + address)
        page.wait_for_selector("canvas", state="attached")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        pages.append(page)
        return page

    yield opened
    for page in pages:
        page.close()
    assert not faults


def rows(page, name):
    found = page.eval_on_selector_all(
        f"#{name} tbody tr", "rows => rows.map(r => [...r.cells].map(c => c.textContent))"
    )
    return {label: cells for label, *cells in found}


def summary_of(*parts):
    return json.loads(Path(*parts, "summary.json").read_text(encoding="utf-8"))


def capped(**settings):
    stated = {"controls.u.every": 10, "controls.u.max": 0.6, "outcomes.cases": "final(R)", "horizon": 200}
    return cap_problem(stated | {"currency": "£"} | settings)


@pytest.mark.long
def test_every_figure_is_that_of_its_cell_and_a_cell_with_no_answer_has_none(explore):
    over = {"parameters.cap": [0.15, 1e-3, 0.1], "controls.u.between": ["linear", "constant", "wavy"]}
    cells = policyopt.sweep(capped(), over, folder="out").tables["sweep"]
    assert (
        set(cells.status) == {"optimal", "infeasible", "failed"}
        and "<script" not in Path("out/report.html").read_text()
    )
    page = explore("out")
    for _, cell in cells.iterrows():
        page.get_by_role("slider").fill(str(sorted(over["parameters.cap"]).index(cell["parameters.cap"])))
        page.get_by_role("combobox").select_option(index=over["controls.u.between"].index(cell["controls.u.between"]))
        status = page.inner_text("#status")
        if not cell.verified:
            assert "no verified answer" in status and " ".join(cell.reason.split()) in status
            assert (
                not rows(page, "totals")
                and page.locator("#policy figure:visible, #epidemic figure:visible").count() == 0
            )
            continue
        own = summary_of("out", cell.result)
        both = (own, own["no_intervention"])
        assert rows(page, "totals") == {
            "Total cost": [number(one["objective"], "£") for one in both],
            "effort": [number(one["costs"]["effort"], "£") for one in both],
            "cases": [number(one["outcomes"]["cases"]) for one in both],
        }
        assert number(own["objective"], "£") in status
        assert float(page.get_attribute("#constraints data", "value")) == own["constraints"]["capacity"]["margin"]
        assert page.locator("#words li").all_inner_texts() == own["words"]
        assert rows(page, "assumptions")["cap"] == [number(cell["parameters.cap"]), "This sweep"]
        for plot, file, column in (("Infected", "trajectory", "I"), ("policy,u", "policy", "u")):
            drawn, course = page.evaluate(DRAWN, plot)[0], pd.read_csv(f"out/{cell.result}/{file}.csv")
            assert max(drawn["y"]) == pytest.approx(course[column].max(), abs=1e-4)
            assert np.trapezoid(drawn["y"], drawn["x"]) == pytest.approx(
                np.trapezoid(course[column], course.time), rel=0.03
            )


@pytest.mark.long
def test_it_works_by_keyboard_on_a_phone_and_its_address_keeps_both_choices(explore):
    over = {"parameters.beta": [0.25, 0.4, 0.9], "horizon": [50, 400]}
    policyopt.sweep(capped(), over, policy=table(time=[0, 30, 30], u=[0.1, 0.1, 0]), folder="out")
    page = explore("out", width=340)
    for key in ("Tab", "Home", "Tab", "End", "Tab", "Enter", "Shift+Tab", "Shift+Tab", "ArrowRight", "ArrowRight"):
        page.keyboard.press(key)
    status, totals = page.inner_text("#status"), rows(page, "totals")
    assert (
        "beta = 0.9, horizon = 400 (breaks capacity)" in status
        and "Pinned, in orange: beta = 0.25, horizon = 400" in status
    )
    assert float(totals["cases"][0]) > 0.95 > 0.5 > float(totals["cases"][1])
    assert [len(line["x"]) > 5 for line in page.evaluate(DRAWN, "Infected")] == [True, True]
    assert page.locator(".marks").first.inner_text().split() == ["·", "▲", "▲"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 340

    again = explore("out", address=page.evaluate("location.hash"))
    assert (again.inner_text("#status"), rows(again, "totals")) == (status, totals)
    again.click("#doubts summary")
    again.click("text=beta = 0.25, horizon = 50 (postpones a wave)")
    again.wait_for_selector("#status :text('not over at the horizon')")
    again.click("#unpin")
    assert "pinned" not in again.url and len(rows(again, "totals")["cases"]) == 2
    assert explore("out", address="#parameters.beta=0.3&horizon=50").is_visible("#lost")


def test_users_text_stays_text_and_each_assumption_has_its_source(explore):
    settings = {"title": MARKUP, "controls.u.phrase": MARKUP, "time_unit": "</script><i>", "currency": "<b>"}
    settings |= {"labels": dict.fromkeys(("u", "I", "cases", "capacity"), MARKUP), "sources": [f"gamma: {MARKUP}"]}
    settings |= {"groups.town": ["</script>", "$$b$$"], "controls.u.by": "town", "costs.effort": "integral(sum(u))"}
    problem = capped(**settings, **{"outcomes.cases": "sum(final(R))"})
    policyopt.sweep(problem, {"controls.u.phrase": ["shut", MARKUP]}, policy=table(time=[0], u=[0.5]), folder="out")
    page = explore("out")
    page.get_by_role("combobox").select_option(index=1)
    page.click("#pin")
    assert page.title() == page.inner_text("h1") == MARKUP and MARKUP in rows(page, "totals")
    assert MARKUP in page.inner_text("#policy") and MARKUP in page.inner_text("#words")
    assert page.locator("img, i, td b, li b, figure b").count() == 0 and page.locator("script").count() == 5
    sources = {name: source for name, (_, source) in rows(page, "assumptions").items()}
    assert (sources["gamma"], sources["beta"], sources["horizon"]) == (MARKUP, "Stated in cap.toml", "A setting")
    assert str(Path.cwd()) not in Path("out/explore.html").read_text(encoding="utf-8")


def test_a_bundled_problem_credits_its_model_its_prices_and_its_data(explore):
    policyopt.sweep("uk-do-nothing", {"costs.use": ["rogers-2020", "health-economics"]}).save("out")
    page = explore("out")
    page.get_by_role("combobox").select_option(index=1)
    sources = {name: source for name, (_, source) in rows(page, "assumptions").items()}
    assert all(sources.values()) and "Rogers 2020" in sources["tau"] and "Prem" in sources["contacts.home"]
    assert "30,000 pounds" in sources["discount_rate"] and "NICE (2013)" in page.inner_text("#sources")


def test_a_slider_goes_along_a_front(explore):
    front = policyopt.tradeoff(one_level("1 - (1 - x)**2"), "x", "y", gain="y", points=3, folder="out").tables["front"]
    page = explore("out")
    for place, point in front.iterrows():
        page.get_by_role("slider").fill(str(place))
        own = summary_of("out", point.result)["outcomes"]
        assert rows(page, "totals") == {name: [number(own[name]), "0"] for name in "xy"}


def test_a_search_s_front_has_the_page_too(explore):
    front = policyopt.search(one_level("(1 - x)**2"), 20, objectives=["x", "y"], folder="out").tables["front"]
    page = explore("out")
    page.get_by_role("slider").press("End")
    assert rows(page, "totals")["y"] == [number(front.y.min()), "1"]


def test_a_released_sweep_gains_the_page_when_it_is_resumed(explore):
    shutil.copytree(ROOT / "tests" / "stored" / "release-0.1", "old")
    stored = summary_of("old/sweep")
    cells = policyopt.sweep("old/town.toml", stored["over"], folder="old/sweep").tables["sweep"]
    page = explore("old/sweep")
    page.get_by_role("slider").press("Home")
    assert float(page.locator("#totals data").first.get_attribute("value")) == pytest.approx(cells.objective[0])


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=60))
def test_a_thinned_curve_keeps_its_extremes_and_stays_close(values):
    values = np.round(values, 3)
    times = np.arange(float(len(values)))
    thinned = simplified(times, values)
    rounding = 1e-4 * (np.ptp(values) or np.abs(values).max())
    assert np.abs(np.interp(times, *thinned) - values).max() <= TOLERANCE * np.ptp(values) + rounding
    assert max(thinned[1]) == pytest.approx(values.max(), abs=rounding)
