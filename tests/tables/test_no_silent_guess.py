"""Tables that invite a wrong reading: each gives its right value, and says what was decided, or is refused."""

import datetime
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from examples import ROOT
from hypothesis import given
from hypothesis import strategies as st
from saving import as_workbook, cells, codes, told, warned

import policyopt
from policyopt import InputError
from policyopt.report.series import series_as_read
from policyopt.tables.ages import read_pyramid, read_rates
from policyopt.tables.series import read_series
from policyopt.tables.totals import find_falls

MISREAD, WRONG = ROOT / "tests" / "cases" / "misread", ROOT / "tests" / "cases" / "wrong"
COUNTED = {"cumulative": True, "likelihood": "poisson"}


def series(file, **keys):
    settings = {f"fit.observed.cases.{key}": value for key, value in (keys | {"source.file": file}).items()}
    return policyopt.load(MISREAD / "series.toml", settings)


def rows(problem):
    ((_, found),) = series_as_read(problem._definition)
    if isinstance(found, InputError):
        raise found
    return found


@pytest.mark.parametrize(
    ("name", "keys", "times", "first", "warnings"),
    [
        ("months", {}, [30, 60, 91, 121], 1200, []),
        ("year-month-day", {"column": "cases"}, [29, 30, 31, 32], 1350, []),
        ("year-month-day", {}, [29, 30, 31, 32], 1350, []),
        ("hour-column", {}, [9, 10, 11, 12], 1200, ["table-guess"]),
        ("hour-column", {"source.when": "date", "column": "cases"}, [9, 10, 11, 12], 1200, []),
        ("two-dates", {}, [9, 10, 11, 12], 1200, ["table-guess"]),
        ("two-dates", {"source.when": "published"}, [13, 16, 17, 22], 1200, []),
        ("percentile", {}, [9, 10, 11, 12], 1200, []),
        ("suppressed-cell", {"column": "cases"}, [10, 11, 12, 13], 6, ["missing-values"]),
        ("suppressed-cell", {"column": "tests"}, [9, 10, 11, 12, 13], 1200, []),
    ],
)
def test_a_series_has_its_right_times_and_values(name, keys, times, first, warnings):
    problem = series(MISREAD / f"{name}.csv", **keys)
    assert (rows(problem).times.tolist(), rows(problem).values[0], warned(problem)) == (times, first, warnings)


@pytest.mark.parametrize("bad", ["<5", "1-4", "*", "many"])
def test_a_bad_cell_never_chooses_the_column(bad):
    Path("data.csv").write_text((MISREAD / "suppressed-cell.csv").read_text().replace("<5", bad))
    with pytest.raises(InputError, match="`column`; choose from cases, tests"):
        rows(series("data.csv"))


def test_a_mistyped_total_is_named_and_the_others_stand():
    problem = series(MISREAD / "mistyped-total.csv", **COUNTED)
    assert rows(problem).values.tolist() == [1200, 1350, 1520, 1930]
    assert "line 5 (171)" in problem._loaded.notices[0].message


@given(st.integers(2, 17), st.sampled_from(["dip", "spike", "revision"]), st.integers(0, 1000))
def test_a_fall_in_a_running_total_spoils_only_its_own_day(day, fault, seed):
    totals = 5000.0 + np.cumsum(np.random.default_rng(seed).poisson(100, 20))
    if fault == "revision":
        totals[day:] -= 1500
    else:
        totals[day] *= 10 if fault == "spike" else 0.1
    falls = find_falls(np.arange(20.0), totals)
    found, other = (falls.revised, falls.mistyped) if fault == "revision" else (falls.mistyped, falls.revised)
    assert (np.flatnonzero(found).tolist(), other.any()) == ([day], False)


def test_a_revised_total_leaves_the_fitted_rate_as_it_is():
    model = policyopt.Model(horizon=20)
    model.flow(None, model.compartment("C", 1000), total=model.parameter("rate", 1))
    model.fit("rate", min=0, max=100)
    totals = [1000 + 25 * day - (400 if day >= 10 else 0) for day in range(21)]
    model.observed("C", {"time": range(21), "cases": totals}, **COUNTED)
    result = policyopt.fit(policyopt.load(model, {"fit.bootstrap": 0}), progress=False)
    assert result.decisions["rate"] == pytest.approx(25, rel=1e-5)
    assert "negative-corrections" in [warning["code"] for warning in result.warnings]


@pytest.mark.parametrize(
    ("name", "code"),
    [("starred-last-row", "marked-values"), ("unit-row", "table-unit"), ("one-percent-sign", "table-unit")],
)
def test_a_rate_by_age_has_its_right_value_and_every_command_warns(name, code, cli):
    setting = f"parameters.fatality.file={MISREAD / name}.csv"
    result = policyopt.simulate(policyopt.load(MISREAD / "by-age.toml", dict([setting.split("=")])))
    assert result.outcomes["deaths"] == pytest.approx(98)
    assert [warning["code"] for warning in result.warnings] == [code]
    assert f"warning ({code})" in cli("check", MISREAD / "by-age.toml", "--set", setting)[1]


def test_thousands_in_a_title_count_until_a_scale_is_stated():
    people = read_pyramid(cells((MISREAD / "thousands.csv").read_text()))
    assert people.sizes.sum() == pytest.approx(944_000) and "Population (thousands)" in told(people)
    for scale in (1, 1000):
        stated = read_pyramid(cells((MISREAD / "thousands.csv").read_text(), scale=scale))
        assert (stated.sizes.sum(), codes(stated)) == (pytest.approx(944 * scale), [])


@pytest.mark.parametrize(
    ("title", "value", "warnings"),
    [
        *[(title, 12, []) for title in ("upper 95% CI", "97.5%", "50th percentile", "95 percent interval")],
        *[(title, 0.12, ["table-unit"]) for title in ("risk (%)", "Percentage", "risk 2020 %", "upper 95% CI (%)")],
        *[(title, 12, ["table-unit"]) for title in ("deaths per 100 000", "risk_pct", "cost (thousands)")],
    ],
)
def test_a_unit_is_neither_invented_nor_lost(title, value, warnings):
    rates = read_rates(cells(f"age,{title}\n0-19,12\n20+,12\n"))
    assert (rates.values[0], codes(rates)) == (pytest.approx(value), warnings)


def test_a_bare_number_among_percentages_is_asked_about():
    with pytest.raises(InputError, match=r'line 3.*"8.5" with no % sign.*scale = 0.01'):
        read_rates(cells("age,risk\n0-19,1.2%\n20+,8.5\n"))


def test_cells_formatted_as_percentages_are_not_divided_again():
    result = policyopt.simulate(WRONG / "percent-cells.toml")
    assert (result.costs["deaths"], result.warnings) == (pytest.approx(11_491, abs=1), [])
    literal = as_workbook([["age", "risk"], ["0-19", 1.5], ["20+", 6]], formats={"B2": '0.0"%"', "B3": r"0\%"})
    assert read_rates(cells(literal)).values == pytest.approx([0.015, 0.06])


@pytest.mark.parametrize("outer", [["North", "South"], [2019, 2020]])
def test_merged_labels_hold_for_all_their_rows(outer):
    index = pd.MultiIndex.from_product([outer, ["0-19", "20-64", "65+"]], names=["place", "age"])
    pd.DataFrame({"people": [1, 2, 3, 40, 50, 60]}, index).to_excel(file := io.BytesIO())
    people = read_pyramid(cells(file.getvalue(), place=outer[1]))
    assert (people.sizes.tolist(), codes(people)) == ([40, 50, 60], [])


def test_a_formula_that_was_never_calculated_is_not_a_zero():
    def workbook(*stored):
        with xlsxwriter.Workbook(file := io.BytesIO()) as book:
            sheet = book.add_worksheet()
            sheet.write_column(0, 0, ["age", "0-19", "20-64", "65+"])
            sheet.write_column(0, 1, ["risk", 0, 0.01])
            sheet.write_formula(3, 1, "=B3*5", None, *stored)
        return file.getvalue()

    assert read_rates(cells(workbook(0.05))).values.tolist() == [0, 0.01, 0.05]
    for content in (workbook(), as_workbook([["age", "risk"], ["0-19", 0], ["20-64", 0.01], ["65+", "=B3*5"]])):
        with pytest.raises(InputError, match=r"row 4.*=B3\*5, which was never calculated"):
            read_rates(cells(content))


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("2020-03-10,oops\n2020-03-11,5\n2020-03-12,6\n", 'line 1: column 2 must hold numbers; got "oops"'),
        ("date,n\n2020-03-10,oops\n2020-03-11,5\n", 'line 2: column "n" must hold numbers'),
        ("date,n\n2020-03-10,4\n2020-03-11,5\n2020-03-12;6\n", "line 4: needs a date"),
        ("date,n\n10 Marhc 2020,4\n2020-03-11,5\n2020-03-12,6\n", "line 2: needs a date"),
        ("date,n\n20-03-10,4\n20-03-14,5\n20-03-15,6\n", 'dates = "year first"'),
        ("date,n\nMar-10,4\nMar-11,5\nMar-12,6\n", "needs a date with its year"),
        ("date,time,n\n2020-03-10,100,4\n2020-03-11,50,5\n2020-03-12,70,6\n", 'when = "date"'),
    ],
)
def test_a_row_that_could_be_data_is_refused_by_its_line(content, named):
    with pytest.raises(InputError, match=named):
        (values,) = read_series(cells(content)).columns.values()
        raise values


def test_a_table_that_stops_at_a_young_age_is_doubted():
    assert codes(read_rates(cells("age,risk\n0-19,0.1\n20-64,0.2\n"))) == ["table-guess"]
    assert codes(read_rates(cells("age,risk\n0-74,0.1\n75-79,0.2\n"))) == []


def test_a_place_in_two_columns_is_doubted():
    content = "state,county,date,n\nA,B,2020-03-10,1\nB,C,2020-03-10,2\nB,C,2020-03-11,3\n"
    assert 'column "state" and column "county", and the first is used' in told(read_series(cells(content, place="B")))


def test_a_label_retyped_in_another_case_is_still_that_place():
    content = "date,region,n\n2020-03-10,north.,1\n2020-03-11,North,2\n2020-03-11,South,3\n"
    assert read_series(cells(content, place="North")).when == [datetime.date(2020, 3, day) for day in (10, 11)]


def test_a_new_file_keeps_its_source_s_options():
    first, updated = WRONG / "running-total.toml", WRONG / "running-total-updated.csv"
    setting = {"fit.observed.a.source.file": updated}
    Path("next.toml").write_text(f"format = 1\nextends = '{first}'\nfit.observed.a.source.file = '{updated}'")
    saved = policyopt.simulate(first).save("saved")
    resaved = policyopt.simulate(saved).save("resaved")
    problems = [policyopt.load(one, setting) for one in (first, policyopt.load(first), saved, resaved)]
    for problem in (*problems, policyopt.load("next.toml"), policyopt.load(saved)):
        assert rows(problem).values[:3].tolist() == [13, 16, 18]
    assert policyopt.fit(problems[0], progress=False).decisions == pytest.approx({"beta": 0.35, "share": 0.3}, rel=0.01)
    assert warned(policyopt.load(first, {"fit.observed.a.source": updated})) == ["options-dropped"]


def test_a_parameter_keeps_its_options_for_a_new_file_and_loses_them_for_a_new_form():
    Path("a.xlsx").write_bytes(as_workbook([["age", "low", "high"], ["0-19", 1, 2], ["20+", 3, 4]]))
    Path("b.csv").write_text("age,low,high\n0-19,5,6\n20+,7,8\n")
    stated = {"file": "a.xlsx", "sheet": "Sheet", "column": "high", "scale": 0.1}
    first = policyopt.load(MISREAD / "by-age.toml", {"parameters.fatality": stated})
    for problem in (first, policyopt.simulate(first).save("saved")):
        changed = policyopt.load(problem, {"parameters.fatality.file": "b.csv"})
        assert changed.parameters["fatality"] == pytest.approx([0.6, 0.8, 0.8])
    other_column = policyopt.load(first, {"parameters.fatality.column": "low"})
    assert other_column.parameters["fatality"] == pytest.approx([0.1, 0.3, 0.3])
    within = policyopt.load(first, {"parameters.fatality.file.scale": 0.2})
    assert within.parameters["fatality"] == pytest.approx([0.4, 0.8, 0.8])
    inline = {"parameters.fatality": {"time": [0], "value": [0.5]}, "outcomes.deaths": "final(fatality)"}
    assert policyopt.simulate(policyopt.load(first, inline)).outcomes["deaths"] == 0.5


def test_no_bundled_problem_has_a_warning_from_its_reading():
    assert {name: warned(policyopt.load(name)) for name in ("poland-fit", "uk-do-nothing", "west-sussex-timing")} == {
        "poland-fit": [],
        "uk-do-nothing": [],
        "west-sussex-timing": [],
    }
    assert warned(policyopt.load("uk-regions")) == []
    for path in (path for path in (ROOT / "data").glob("population*.csv") if "regions" not in path.name):
        assert codes(read_pyramid(cells(path.read_bytes()))) == []


def test_a_control_s_own_name_states_no_unit():
    model = policyopt.Model(horizon=10)
    closed = model.control("percent_closed", min=0, max=100, normal=50)
    model.flow(model.compartment("S", 1), None, rate=closed / 1000)
    model.cost("effort", "integral(percent_closed)")
    saved = policyopt.simulate(model).save("saved")
    again = policyopt.simulate(saved, saved)
    assert (again.costs["effort"], again.warnings) == (pytest.approx(500), [])
