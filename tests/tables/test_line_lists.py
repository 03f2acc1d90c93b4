"""With `count = true`, each row is one case."""

import io
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import ROOT
from saving import as_workbook, cells, codes, load_case, rows_of, warned

import policyopt
from policyopt import InputError
from policyopt.tables.series import read_series

CASES = ROOT / "tests" / "cases" / "tables"
LIST, SPARSE = ((CASES / f"{name}.csv").read_text() for name in ("line-list", "line-list-sparse"))
FRAME = pd.read_csv(CASES / "line-list.csv")
DAILY = [1, 2, 3, 4, 0, 2]
WATCHED = """
format = 1
horizon = 15
parameters = { beta = 0.4 }
model.compartments = { S = 9980, I = 20, R = 0 }
model.flows = [{ from = "S", to = "I", rate = "(1 - u) * beta * I / N" }, { from = "I", to = "R", rate = 0.2 }]
controls.u = { min = 0, max = 0.8, normal = 0, every = 5, between = "constant" }
costs.effort = "integral(u**2)"
constraints.cap = "I <= 600"
uncertainty.beta = { uniform = [0.3, 0.5] }
replan.every = 5
replan.observed.cases = { expression = "0.5 * outflow(S)", summed = true, likelihood = "poisson" }
"""


def counted(content, **options):
    series = read_series(cells(content, count=True, **options))
    return [values.tolist() for values in series.columns.values()]


FORMS = {
    "plain": LIST,
    "no identifier": FRAME.drop(columns="ID").to_csv(index=False),
    "no numbers": FRAME.drop(columns=["ID", "Age"]).to_csv(index=False),
    "dates alone": FRAME[["Date of onset"]].to_csv(index=False),
    "no header": FRAME[["Date of onset", "Sex"]].to_csv(index=False, header=False),
    "codes": FRAME.assign(ID=[f"2021-{k:02}" for k in FRAME.ID]).to_csv(index=False),
    "another measure": FRAME.assign(weight=FRAME.Age + 30).to_csv(index=False),
    "any order": FRAME.sample(frac=1, random_state=0).to_csv(sep=";"),
    "clock times": FRAME.assign(
        **{"Date of onset": FRAME["Date of onset"] + " 1" + (FRAME.ID % 9).astype(str) + ":30"}
    ),
    "titled": f"Cases so far\n{FRAME[['ID', 'District', 'Date of onset']].to_csv(index=False)}Source: us\n".replace(
        "North", "North End"
    ),
    "titled, with no numbers": f"Cases so far\n\n{FRAME[['Sex', 'Date of onset']].to_csv(index=False)}Source: us\n",
    "numbered in German": FRAME.rename(columns={"ID": "Lfd"}).to_csv(index=False),
    "some with no hour": FRAME.assign(time=["10:30", ""] * 6).to_csv(index=False),
    "with a total": LIST + "Total,,,,12\n",
    "workbook": as_workbook([list(FRAME), *FRAME.to_numpy().tolist()]),
    "frame": FRAME,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_line_list_is_counted_when_that_is_stated_and_refused_until_then(form):
    assert counted(FORMS[form]) == [DAILY]
    with pytest.raises(InputError, match="count = true"):
        read_series(cells(FORMS[form]))


@pytest.mark.parametrize("content", [SPARSE, SPARSE.replace("ID,", "weight,").replace("Age", "ID")])
def test_a_list_with_one_case_a_day_is_not_fitted_by_its_other_numbers(content, cli):
    Path("data.csv").write_text(content)
    status, _, errors = cli("fit", CASES / "line-list.toml", "--set", "fit.observed.y.source.file=data.csv")
    assert status == 2 and "count = true" in errors
    assert rows_of(load_case("line-list", file="data.csv", count=True))[0].values.tolist() == [1] * 6


def test_a_tally_whose_sex_changes_from_day_to_day_is_doubted():
    assert codes(read_series(cells("date,weight,sex\n2021-03-01,70,M\n2021-03-02,60,F\n"))) == ["table-guess"]


def test_counts_are_saved_with_a_result_and_a_new_file_is_counted_too():
    problem = load_case("line-list", count=True)
    saved = policyopt.simulate(problem).save("saved")
    for one in (problem, policyopt.load(saved)):
        (rows,) = rows_of(one)
        assert (rows.times.tolist(), rows.values.tolist(), warned(one)) == ([1, 2, 3, 4, 5, 6], DAILY, [])
    renewed = policyopt.load(saved, {"fit.observed.y.source.file": CASES / "line-list-sparse.csv"})
    assert rows_of(renewed)[0].values.tolist() == [1] * 6


@pytest.mark.parametrize("table", [FRAME, FRAME.to_dict("list"), CASES / "line-list.csv"])
def test_a_steady_rate_fitted_to_a_line_list_on_a_model_is_its_mean(table):
    model = policyopt.Model(horizon=6, start_date="2021-03-01")
    rate = model.parameter("rate", 1)
    model.flow(model.compartment("C", 1), None, rate=rate / 100)
    model.fit("rate", min=0.1, max=10)
    model.observed("100 * outflow(C) / C", {"file": table, "count": True}, summed=True, likelihood="poisson")
    result = policyopt.fit(policyopt.load(model, {"fit.bootstrap": 0}), progress=False)
    assert result.decisions["rate"] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(("start", "between"), [("2021-02-20", "linear"), ("2021-03-01", "constant")])
def test_a_parameter_from_a_line_list_brings_each_case_once(start, between):
    model = policyopt.Model(horizon=30, start_date=start)
    arrivals = model.parameter("arrivals", {"file": CASES / "line-list.csv", "count": True, "between": between})
    model.flow(None, model.compartment("C", 1), total=arrivals)
    model.outcome("arrived", "final(C) - 1")
    result = policyopt.simulate(model)
    assert result.outcomes["arrived"] == pytest.approx(12, rel=1e-6)
    assert policyopt.simulate(result.save("saved")).outcomes["arrived"] == pytest.approx(12, rel=1e-6)


def test_a_place_has_no_cases_on_the_other_days_of_the_file():
    assert counted(LIST, where={"Sex": "M"}) == [[0, 1, 2, 2, 0, 1]]


def test_stated_bands_split_the_cases_by_age():
    content = LIST.replace(",8,", ",0.5,").replace(",60,", ",,", 1)
    assert counted(content, bands=[0, 20, 90]) == [[0, 1, 1, 1, 0, 0], [1, 1, 1, 3, 0, 2], [0] * 6, [0, 0, 1, 0, 0, 0]]
    with pytest.raises(InputError, match=r'line 2.*got "10-29"'):
        counted(LIST.replace(",31,", ",10-29,"), bands=[0, 20])


@pytest.mark.parametrize(
    ("content", "options", "counts"),
    [
        (LIST, {"weeks": "mmwr"}, [10, 2]),
        (LIST, {"as": "cumulative"}, [1, 3, 6, 10, 10, 12]),
        (LIST, {"scale": 2}, [2, 4, 6, 8, 0, 4]),
        ("id,week\n1,2020-W52\n2,2021-W01\n3,2021-W01\n", {}, [1, 0, 2]),
        ("id,month\n1,Jan 2020\n2,Mar 2020\n3,Mar 2020\n", {}, [1, 0, 2]),
        ("id,time\n1,0.4\n2,1\n3,2.1\n", {}, [2, 0, 1]),
        ("born,onset\n1950-01-01,2021-03-02\n1960-01-01,2021-03-04\n", {"when": "onset"}, [1, 0, 1]),
    ],
)
def test_cases_are_counted_by_the_period_that_the_table_or_its_options_give(content, options, counts):
    assert counted(content, **options) == [counts]


@pytest.mark.parametrize(
    ("content", "total", "code"),
    [
        (LIST.replace("02-Mar-21", "-"), 11, "rows-passed-over"),
        (LIST + "13,20,F,NA,North\n", 12, "rows-passed-over"),
        (LIST.replace("02-Mar-21", "02-Mar-22"), 12, "table-guess"),
        ("date,cases\n2021-03-02,5\n2021-03-03,1\n", 2, "table-guess"),
    ],
)
def test_a_doubtful_list_is_counted_with_a_warning(content, total, code):
    series = read_series(cells(content, count=True))
    assert (series.columns["cases"].sum(), codes(series)) == (total, [code])
    assert min(series.when) >= date(2021, 3, 2)


@pytest.mark.parametrize(
    ("content", "options", "named"),
    [
        ("born,onset\n1950-01-01,2021-03-02\n1960-01-01,2021-03-04\n", {}, "`when`: born, onset"),
        (LIST, {"column": "Age"}, "column: has no effect"),
        ("id,age\n1,30\n2,40\n", {}, "needs a column of dates or times"),
        (LIST.replace("02-Mar-21", "9999-12-31"), {}, "9999-12-31"),
    ],
)
def test_a_list_that_cannot_be_counted_is_refused(content, options, named):
    with pytest.raises(InputError, match=named):
        counted(content, **options)


def test_a_sheet_of_totals_is_not_taken_for_the_list():
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        FRAME[["Sex", "Date of onset"]].to_excel(book, sheet_name="list", index=False)
        pd.DataFrame({"date": ["2021-03-02", "2021-03-03"], "n": [1, 2]}).to_excel(book, sheet_name="sums", index=False)
    with pytest.raises(InputError, match="`sheet`: list, sums"):
        counted(file.getvalue())


def test_advice_from_a_line_list_is_that_from_its_tally():
    tally = {"time": [1, 2, 3, 4, 5], "cases": [5, 0, 6, 9, 12]}
    cases = {"time": np.repeat(tally["time"], tally["cases"]).tolist()}
    Path("so-far.csv").write_text("time,u\n0,0\n5,0\n")
    Path("problem.toml").write_text(WATCHED)
    beliefs = [
        policyopt.replan(
            policyopt.load("problem.toml", {"replan.observed.cases.source": source}),
            policy="so-far.csv",
            today=5,
            progress=False,
        ).summary["belief"]
        for source in (tally, {"file": cases, "count": True})
    ]
    assert beliefs[0] == beliefs[1] and "beta" in beliefs[0]


def test_a_population_cannot_be_counted():
    with pytest.raises(InputError, match=r"population\.sizes\.count: .* only an observed series"):
        policyopt.load(CASES / "percent-elsewhere.toml", {"population.sizes.count": True})
