"""What the user states wins, only counts are added, and a layout that cannot be settled names its way out."""

import bz2
import io
import re
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
from examples import ROOT
from saving import as_workbook, cells, codes, load_case, rows_of, told, warned

import policyopt
from policyopt import InputError
from policyopt.problem.axes import Axis
from policyopt.problem.section import Section
from policyopt.tables.ages import read_pyramid, read_rates
from policyopt.tables.groups import read_by_group
from policyopt.tables.matrices import read_contacts
from policyopt.tables.series import read_series

CASES = ROOT / "tests" / "cases" / "tables"


def series_case(file, **options):
    settings = {f"fit.observed.cases.source.{key}": value for key, value in options.items()}
    return policyopt.load(CASES / "series.toml", {"fit.observed.cases.source.file": CASES / file} | settings)


def values(series):
    (found,) = series.columns.values()
    return found.tolist()


@pytest.mark.parametrize("file", ["timestamps.csv", "merged.ods"])
def test_a_place_has_all_its_rows(file):
    problem = series_case(file)
    (rows,) = rows_of(problem)
    assert (rows.times.tolist(), rows.values.tolist(), warned(problem)) == ([1, 2, 3, 4], [10, 20, 30, 40], [])


def test_timestamps_under_a_title_are_not_split_at_spaces():
    content = "Cases; by day\nday,a,b,c,n\n2020-03-01 10:00,x 1,y 2,z,5\n2020-03-02 10:00,x 1,y 2,z,6\nSource: us\n"
    assert values(read_series(cells(content))) == [5, 6]


@pytest.mark.parametrize(
    ("content", "column"), [("time\t n  m\n1\t 5  1\n2\t 6  1\n", "n"), ("2020-03-01 5,0\n2020-03-02 6,0\n", "value")]
)
def test_a_mark_that_only_happens_to_be_regular_gives_way_to_spaces(content, column):
    assert read_series(cells(content)).columns[column].tolist() == [5, 6]


def test_a_percentage_on_another_sheet_changes_nothing():
    assert policyopt.simulate(CASES / "percent-elsewhere.toml").outcomes["deaths"] == pytest.approx(60.6)


def test_a_unit_in_a_row_s_label_counts():
    result = policyopt.simulate(CASES / "by-age.toml")
    assert (result.outcomes["deaths"], warned(result.problem)) == (pytest.approx(82), ["table-unit"])
    assert policyopt.simulate(result.save("saved")).outcomes["deaths"] == pytest.approx(82)


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        ("IFR (%),0-19,20+\nUtopia,2,7\n", {}, 0.02),
        ("what,age,value\nIFR %,0-19,2\nIFR %,20+,7\nstay,0-19,3\nstay,20+,9\n", {"place": "IFR %"}, 0.02),
        ("what,age,value\nIFR %,0-19,2\nIFR %,20+,7\nstay,0-19,3\nstay,20+,9\n", {"place": "stay"}, 3),
        ("scenario,0-19,20+\n100% uptake,2,7\n", {}, 2),
        ("measure,0-19,20+\nIFR (%),2,7\n", {"scale": 1}, 2),
    ],
)
def test_a_unit_in_a_label_is_neither_lost_nor_invented(content, options, first):
    assert read_rates(cells(content, **options)).values[0] == pytest.approx(first)


def test_a_town_s_name_states_no_thousands():
    assert read_pyramid(cells("town,0-19,20+\nThousand Oaks,2,7\n")).sizes.tolist() == [2, 7]
    assert read_pyramid(cells("what,0-19,20+\nPeople (thousands),2,7\n")).sizes.tolist() == [2000, 7000]


def rates_case(change, **settings):
    Path("data.csv").write_text(change((CASES / "rates-added.csv").read_text()))
    return policyopt.load(CASES / "rates-added.toml", {"fit.observed.y.source.file": "data.csv"} | settings)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: text.replace("admissionrate", "admitted").replace("value", "Inzidenz"),
        lambda text: "Admissions per 100,000\n" + text.replace("admissionrate", "admitted"),
        lambda text: text.replace("admissionrate", "admitted").replace(",6\n", ",6.5\n"),
        lambda text: text.replace("admissionrate", "admitted"),  # its total is less than one of its parts
    ],
)
def test_rates_are_not_added_over_ages(change):
    with pytest.raises(InputError, match=r"not counts that can be added.*population\.bands"):
        rates_case(change)


def test_rates_are_fitted_on_their_own_bands_and_never_against_a_sum_of_the_model_s():
    own = {"population.bands": [0, 5, 15, 65], "population.sizes": [1, 2, 13, 4], "parameters.risk": [1e-5] * 4}
    assert [rows.values[0] for rows in rows_of(rates_case(str, **own))] == [30, 6, 3, 40]
    finer = {"population.bands": [0, 5, 15, 40, 65], "population.sizes": [1] * 5, "parameters.risk": [1e-5] * 5}
    with pytest.raises(InputError, match='rates, judging by "admissionrate"'):
        rates_case(str, **finer)


def test_what_is_stated_to_be_a_count_is_added_with_a_warning():
    problem = rates_case(str, **{"fit.observed.y.source.where.age": "*"})
    assert rows_of(problem)[0].values[0] == 36 and "admissionrate" in problem._loaded.notices[-1].message
    assert rows_of(policyopt.load(policyopt.simulate(problem).save("saved")))[0].values[0] == 36


@pytest.mark.parametrize(("label", "is_rate"), [("positivity", True), ("caseRate", True), ("Arab Emirates", False)])
def test_rates_are_not_added_over_the_sexes(label, is_rate):
    rows = "".join(f"2020-03-0{day},{label},{sex},{day}\n" for day in (1, 2) for sex in "MF")
    if is_rate:
        with pytest.raises(InputError, match='column "sex"'):
            read_series(cells(f"date,what,sex,value\n{rows}"))
    else:
        assert values(read_series(cells(f"date,what,sex,value\n{rows}"))) == [2, 4]


@pytest.mark.parametrize(("ages", "each"), [(None, 12), (["00_59", "60+"], 12), (["30_59", "60_79"], 6), ("*", 12)])
def test_subtotals_of_age_are_not_counted_twice(ages, each):
    problem = load_case("overlapping-ages", **({"where": {"age": ages}} if ages else {}))
    for one in (problem, policyopt.load(policyopt.simulate(problem).save("saved"))):
        assert rows_of(one)[0].values.tolist() == [each] * 4


def test_a_subtotal_that_its_parts_do_not_reach_is_warned_of():
    Path("data.csv").write_text((CASES / "overlapping-ages.csv").read_text().replace("60+,9", "60+,19"))
    assert "rows-passed-over" in warned(load_case("overlapping-ages", file="data.csv"))


def test_a_population_s_subtotals_are_left_out_by_where():
    content = "age,n\n0-9,1\n10-19,2\n0-19,3\n20+,8\n"
    with pytest.raises(InputError, match=r"overlaps.*`where`"):
        read_pyramid(cells(content))
    assert read_pyramid(cells(content, where={"age": ["0-19", "20+"]})).sizes.tolist() == [3, 8]


@pytest.mark.parametrize("options", [{}, {"place": "Persons"}])
def test_stacked_blocks_are_refused_with_the_rows_that_keep_each(options):
    with pytest.raises(InputError, match="stacked blocks") as refusal:
        load_case("stacked-blocks", **options)
    ways = {name: rows for rows, name in re.findall(r'rows = "([^"]+)" for "(\w+)"', str(refusal.value))}
    persons, males = (load_case("stacked-blocks", rows=ways[name]) for name in ("Persons", "Males"))
    assert [rows.values.tolist() for rows in rows_of(persons)] == [[2, 4, 6, 8], [8, 16, 24, 32]]
    assert ([rows.values[0] for rows in rows_of(males)], warned(persons)) == ([1, 5], [])


BLOCKS = "Residents (thousands)\nage,n\n0-19,1\n20+,2\n\nWorkers\nband,count\n0-19,3\n20+,4\n"


@pytest.mark.parametrize("save", [str, lambda text: as_workbook([line.split(",") for line in text.splitlines()])])
def test_a_block_keeps_its_own_header_and_its_own_title(save):
    with pytest.raises(InputError, match='rows = "2, 3-4", or rows = "7, 8-9" for "Workers"'):
        read_pyramid(cells(save(BLOCKS)))
    assert read_pyramid(cells(save(BLOCKS), rows="2, 3-4")).sizes.tolist() == [1000, 2000]
    assert read_pyramid(cells(save(BLOCKS), rows="7-")).sizes.tolist() == [3, 4]
    assert read_pyramid(cells(save(BLOCKS), rows="3-4")).sizes.tolist() == [1000, 2000]


def test_a_range_of_rows_keeps_the_unit_in_a_footnote():
    content = "age,n\n0-19,1\n20+,2\n0-64,9\nFigures are in thousands\n"
    assert read_pyramid(cells(content, rows="2-3")).sizes.tolist() == [1000, 2000]


def test_a_block_of_a_matrix_can_be_transposed():
    content = "home\nage,0-19,20+\n0-19,1,2\n20+,3,4\nwork\nage,0-19,20+\n0-19,5,6\n20+,7,8\n"
    assert read_contacts(cells(content, rows="6-8, contacts")).matrix.tolist() == [[5, 7], [6, 8]]


@pytest.mark.parametrize(("rows", "named"), [("40-50", "nothing in line 40-50"), ([2, 4], "must be lines")])
def test_a_bad_range_of_rows_is_refused(rows, named):
    with pytest.raises(InputError, match=named):
        cells(BLOCKS, rows=rows)


@pytest.mark.parametrize("options", [{}, {"weeks": "mmwr"}, {"when": "SE"}, {"when": "data_iniSE"}])
def test_a_date_beside_its_week_s_number_stands_for_that_week(options):
    problem = load_case("week-start", **options)
    (rows,) = rows_of(problem)
    assert (rows.table.first_days[0], rows.table.when[0]) == (date(2022, 1, 2), date(2022, 1, 8))
    assert (len(rows.values), rows.values.sum(), warned(problem)) == (6, 210, [])


@pytest.mark.parametrize(
    ("content", "options", "last", "warnings"),
    [
        ((CASES / "epi-weeks.csv").read_text(), {"place": "South"}, date(2020, 3, 7), []),
        ((CASES / "epi-weeks.csv").read_text(), {"weeks": "iso"}, date(2020, 3, 8), []),
        ((CASES / "ecdc-weeks.csv").read_text(), {}, date(2020, 3, 8), []),
        ("semana,n\nSE 10/2020,1\nSE 11/2020,2\n", {}, date(2020, 3, 7), []),
        ("semaine,n\n2020-S10,1\n2020-S11,2\n", {}, date(2020, 3, 8), []),
        ("SE,n\n202010,1\n202011,2\n", {}, date(2020, 3, 7), []),
        ("epi week,n\n2020-W10,1\n2020-W11,2\n", {}, date(2020, 3, 8), ["table-guess"]),
        ("date,week,n\n2020-03-02,10,1\n2020-03-09,11,2\n", {}, date(2020, 3, 8), []),
        ("date,label,n\n2020-03-02,2020-W10,1\n2020-03-09,2020-W11,2\n", {}, date(2020, 3, 8), []),
        ("date,week,n\n2020-03-08,10,1\n2020-03-15,11,2\n", {}, date(2020, 3, 8), []),
        ("date,week,n\n2020-03-09,10,1\n2020-03-16,11,2\n", {}, date(2020, 3, 9), []),
        ("date,week,n\n2026-01-04,1,1\n2026-01-11,2,2\n", {}, date(2026, 1, 4), ["table-guess"]),
        ("date,week,n\n2026-01-04,1,1\n2026-01-11,2,2\n", {"weeks": "mmwr"}, date(2026, 1, 10), []),
        ("date,n\n2020-03-01,1\n2020-03-08,2\n", {"weeks": "mmwr"}, date(2020, 3, 7), []),
        ("year,week,n\n2020,10,1\n2020,11,2\n", {"when": "week", "weeks": "iso"}, date(2020, 3, 8), []),
        ("ano,SE,n\n2020,10,1\n2020,11,2\n", {"weeks": "mmwr"}, date(2020, 3, 7), []),
        ("date,SE,n\n2020-03-01,43900,1\n2020-03-02,43950,2\n", {"column": "SE"}, date(2020, 3, 1), []),
    ],
)
def test_a_week_ends_on_its_right_day(content, options, last, warnings):
    series = read_series(cells(content, **options))
    assert (series.when[0], codes(series)) == (last, warnings)


def test_a_word_that_only_contains_iso_names_no_calendar():
    with pytest.raises(InputError, match="numbered in two ways"):
        read_series(cells("episode week,n\n2020-10,1\n2020-11,2\n"))


def test_the_corner_of_a_wide_table_says_that_its_dates_begin_their_weeks():
    Path("data.csv").write_text("Week beginning,2022-01-02,2022-01-09,2022-01-16\ncasos,10,20,30\n")
    assert rows_of(load_case("week-start", file="data.csv"))[0].times.tolist() == [7, 14, 21]
    unsummed = {"fit.observed.y.summed": False, "fit.observed.y.expression": "seen * I"}
    assert warned(policyopt.load(load_case("week-start", file="data.csv"), unsummed)) == ["period-not-summed"]


@pytest.mark.parametrize(
    "spelling",
    ["{} марта 2020 г.", "{} березня 2020 р.", "{}.03.2020г.", "{} марта 2020 года", "{}.03.2020 r.", "{}.03.2020."],  # noqa: RUF001
)
def test_a_date_may_end_in_a_word_for_the_year(spelling):
    series = read_series(cells(f"when;n\n{spelling.format(13)};1\n{spelling.format(14)};2\n"))
    assert series.when == [date(2020, 3, 13), date(2020, 3, 14)]


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_reads_at_any_level(level):
    assert values(read_series(cells(bz2.compress(b"time,n\n1,5\n2,6\n", level)))) == [5, 6]


def test_parquet_s_binary_strings_are_text():
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"date": [b"2020-03-01", b"2020-03-02"], "town": ["Łódź".encode()] * 2, "n": [5, 6]})
    frame.to_parquet(file := io.BytesIO())
    assert values(read_series(cells(file.getvalue(), place="Łódź"))) == [5, 6]


def parameter(content, **options):
    Path("data.csv").write_text(content)
    return policyopt.load(CASES / "by-age.toml", {"parameters.fatality": {"file": "data.csv", **options}})


def test_a_blank_first_value_is_named():
    with pytest.raises(InputError, match="must start at time 0; got 1 for its first value, as line 2 is blank"):
        parameter("time,level\n0,\n1,0.5\n2,0.6\n")


BY_AGE, BY_TIME = "age,risk\n0-19,1%\n20+,2%\n", "time,level\n0,1\n1,2\n"


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (BY_AGE, "as", "daily"),
        (BY_AGE, "scale", 100),
        (BY_AGE, "rows", "contacts"),
        (BY_TIME, "as", "cumulative"),
        (BY_TIME, "period", "starting"),
        (BY_TIME, "weeks", "iso"),
        ("date,level\n2020-03-01,1\n2020-03-02,2\n", "weeks", "iso"),
    ],
)
def test_an_option_that_asks_for_other_numbers_and_cannot_give_them_is_refused(content, option, value):
    with pytest.raises(InputError, match=rf"\.{option}: has no effect on .*data\.csv"):
        parameter(content, **{option: value})


@pytest.mark.parametrize(("option", "value"), [("dates", "day first"), ("weeks", "iso"), ("bands", 5)])
def test_an_option_that_is_merely_needless_is_warned_of(option, value):
    problem = parameter(BY_AGE, **{option: value})
    assert (problem.parameters["fatality"], warned(problem)) == ([0.01, 0.02, 0.02], ["unused-option"])
    assert "`separator` has no effect" in told(cells(as_workbook([["age", "n"], ["0+", 1]]), separator=";"))


@pytest.mark.parametrize("labels", ["1 2 3", "0 1 2", "young middle old", "0-19 20-64 65+"])
def test_stated_bands_go_before_codes(labels):
    content = "age group,n\n" + "".join(f"{label},{size}\n" for label, size in zip(labels.split(), "579", strict=True))
    people = read_pyramid(cells(content, bands=[0, 20, 65]))
    assert (people.ages, people.sizes.tolist(), codes(people)) == ((0, 20, 65), [5, 7, 9], [])


@pytest.mark.parametrize("title", ["ID", "case_id", "OBJECTID", "Case no.", "FIPS", "#", "Unnamed: 0"])
def test_an_identifier_is_never_data_unless_it_is_named(title):
    content = f"{title},date,cases\n1,2020-03-01,5\n2,2020-03-02,9\n3,2020-03-03,7\n"
    assert values(read_series(cells(content))) == [5, 9, 7]
    assert values(read_series(cells(content, column=title))) == [1, 2, 3]
    assert read_pyramid(cells(f"{title},age,people\n1,0-19,5\n2,20+,9\n")).sizes.tolist() == [5, 9]
    with pytest.raises(InputError, match="identifiers"):
        read_pyramid(cells(f"{title},age\n1,0-19\n2,20+\n"))
    with pytest.raises(InputError, match="identifiers"):
        parameter(f"{title},time\n1,0\n2,5\n")


@pytest.mark.parametrize("title", ["ID", "age", "week"])
def test_a_named_identifier_is_still_read_from_a_result(title):
    Path("data.csv").write_text(f"date,{title},cases\n2022-01-02,7,1\n2022-01-03,8,1\n2022-01-04,4,1\n")
    saved = policyopt.simulate(load_case("week-start", file="data.csv", column=title)).save("saved")
    assert (rows_of(policyopt.load(saved))[0].values.tolist(), warned(policyopt.load(saved))) == ([7, 8, 4], [])
    stored = saved / "problem.toml"  # as it was written when an identifier could be taken unasked
    stored.write_text(stored.read_text().replace(f'column = "{title}"', ""))
    assert warned(policyopt.load(saved)) == ["table-guess"]


@pytest.mark.parametrize("title", ["covid", "index", "x", "", "No", "case number", "cases by postcode", "aged care"])
def test_a_measure_is_not_taken_for_an_identifier(title):
    assert values(read_series(cells(f"date,{title}\n2020-03-01,5\n2020-03-02,6\n".removeprefix("date,\n")))) == [5, 6]


def test_a_table_by_group_that_has_only_totals_is_refused():
    regions = (Axis("region", ("North", "South"), 1),)
    with pytest.raises(InputError, match='only totals in column "region"'):
        read_by_group(cells("region,people\nAll,300\n"), regions, "people", Section({}))
