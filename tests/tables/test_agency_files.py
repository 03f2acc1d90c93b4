"""Surveillance data as agencies publish it: its calendars, its rows, its cells and its formats."""

import datetime
import gzip
import io
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from saving import as_workbook, cells, codes, told

from policyopt import InputError
from policyopt.problem.clock import Clock
from policyopt.tables import formats
from policyopt.tables.ages import read_pyramid, read_rates
from policyopt.tables.dates import week_of
from policyopt.tables.series import read_series

MARCH = [date(2020, 3, day) for day in (9, 10, 13)]
ISO = [date(2020, 12, 27), date(2021, 1, 3), date(2021, 1, 10)]
MMWR = [date(2020, 12, 26), date(2021, 1, 2), date(2021, 1, 9)]
MONTHS = [date(2020, 1, 31), date(2020, 2, 29), date(2020, 3, 31)]


def table(header, labels):
    return f"{header};n\n" + "".join(f"{label};{k}\n" for k, label in enumerate(labels.split("|")))


@pytest.mark.parametrize(
    ("header", "labels", "options", "days"),
    [
        ("week", "2020-W52|2020-W53|2021-W01", {}, ISO),
        ("Meldewoche", "2020-KW52|KW 53 2020|2021W1", {}, ISO),
        ("week", "2020-W52|2020-W53|2021-W01", {"weeks": "mmwr"}, MMWR),
        ("year_week", "2020-52|2020-53|2021-01", {"weeks": "iso"}, ISO),
        ("epiweek", "202052|202053|202101", {"weeks": "mmwr"}, MMWR),
        ("year;week", "2020;52|2020;53|2021;1", {"weeks": "iso"}, ISO),
        ("YEAR;WEEK", "2020;52|2020;53|2021;1", {"weeks": "mmwr"}, MMWR),
        ("MMWR Year;MMWR Week", "2020;52|2020;53|2021;1", {}, MMWR),
        ("week start;week end", "2020-12-21;2020-12-27|2020-12-28;2021-01-03|2021-01-04;2021-01-10", {}, ISO),
        ("date", "2020-12-21|2020-12-28|2021-01-04", {"period": "starting"}, ISO),
        ("month", "2020-01|2020-02|2020-03", {}, MONTHS),
        ("period", "2020M01|2020M02|2020M03", {}, MONTHS),
        ("month", "Jan-20|Feb-20|Mar-20", {}, MONTHS),
        ("month", "202001|202002|202003", {}, MONTHS),
        ("Monat", "Januar 2020|Februar 2020|März 2020", {}, MONTHS),
        ("anno;mese", "2020;gennaio|2020;febbraio|2020;marzo", {}, MONTHS),
        ("Jahr;Monat;Tag", "2020;3;9|2020;3;10|2020;3;13", {}, MARCH),
        ("year;week;weekday", "2020;11;Mon|2020;11;Tue|2020;11;Fri", {"weeks": "iso"}, MARCH),
        ("jour", "lundi 9 mars 2020|mar. 10 mars 2020|vendredi 13 mars 2020", {}, MARCH),
        ("Datum", "Mo, 09.03.2020|Di, 10.03.2020|Fr, 13.03.2020", {}, MARCH),
        ("fecha", "9 de marzo de 2020|10 mar 2020|viernes, 13 de marzo de 2020", {}, MARCH),
        ("data", "9 marca 2020 r.|10 marca 2020|13 marca 2020", {}, MARCH),
        ("datum", "9 maart 2020|10-mrt-2020|13. März 2020", {}, MARCH),
        ("day;date", "Monday;March 9th, 2020|Tuesday;10MAR2020|Friday;2020-03-13 Fri", {}, MARCH),
        ("Report date", "43899|43900|43903", {}, MARCH),
        ("date", "2020-03-09T00:00:00+01:00|2020-03-10T00:00:00Z|2020/03/13 12:00:00 AM", {}, MARCH),
    ],
)
def test_time_reads_as_agencies_write_it(header, labels, options, days):
    series = read_series(cells(table(header, labels), **options))
    assert (series.when, list(series.columns), codes(series)) == (days, ["n"], [])


@given(st.dates(date(1990, 1, 1), date(2060, 1, 1)))
def test_a_day_lies_in_its_own_week(day):
    year, week, weekday = day.isocalendar()
    assert week_of(year, week, "iso").first == day - datetime.timedelta(weekday - 1)
    # An MMWR week belongs to the year of its Wednesday, and is numbered by that year's Wednesdays.
    wednesday = day + datetime.timedelta(3 - day.isoweekday() % 7)
    number = (wednesday.timetuple().tm_yday + 6) // 7
    assert week_of(wednesday.year, number, "mmwr").last == wednesday + datetime.timedelta(3)


@pytest.mark.parametrize(
    ("header", "labels", "options", "named"),
    [
        ("year;week", "2020;10|2020;11", {}, 'weeks = "iso"'),
        ("year_week", "2020-10|2020-11", {}, 'line 2: "2020-10" is a week.*weeks = "iso"'),
        ("week", "2021-W52|2021-W53", {}, 'line 3: there is no week "2021-W53" in the ISO calendar'),
        ("year;week", "2015;52|2015;53", {"weeks": "mmwr"}, 'line 3: there is no year "2015", week "53" in the MMWR'),
        ("year;month;day", "2021;2;28|2021;2;29", {}, 'line 3: there is no year "2021", month "2", day "29"'),
    ],
)
def test_a_doubtful_calendar_is_asked_about(header, labels, options, named):
    with pytest.raises(InputError, match=named):
        read_series(cells(table(header, labels), **options))


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("date", "2020-03-28T18:00:00+01:00|2020-03-29T07:30:00+02:00|2020-03-30T05:00Z"),
        ("date", "28/03/2020 6:00 PM CET|29/03/2020 07:30 CEST|30/03/2020 05:00 UTC"),
        ("date;time", "2020-03-28;18:00|2020-03-29;06:30|2020-03-30;06:00"),
        ("date", "43918.75|43919.27083333|43920.25"),
    ],
)
def test_a_clock_time_counts_only_where_the_unit_is_finer_than_a_day(header, labels):
    series = read_series(cells(table(header, labels)))
    assert series.times(Clock("hour", date(2020, 3, 28))).tolist() == [18, 30.5, 54]
    assert series.times(Clock("day", date(2020, 3, 28))).tolist() == [0, 1, 2]


def long_table(header, groups):
    """Three days for each group of labels, whose values are its number times 1, 2 and 3."""
    rows = (f"2020-03-1{day},{labels},{size * day}\n" for day in (1, 2, 3) for labels, size in groups.items())
    return f"date,{header},n\n{''.join(rows)}"


NESTED = {"A,a1": 10, "A,a2": 20, "B,b1": 5, "B,b2": 7}


@pytest.mark.parametrize(
    ("header", "groups", "options", "first", "warnings"),
    [
        ("zone,part", NESTED, {"place": "A"}, 30, ["rows-added"]),
        ("zone,part", NESTED, {"place": "A", "where": {"part": "*"}}, 30, []),
        ("zone,part", NESTED, {"where": {"part": ["a1", "b1"]}}, 15, []),
        ("zone,part", NESTED | {"A,Unknown": 1, "B,Unknown": 1}, {"place": "A"}, 31, ["rows-added"]),
        ("zone,part", NESTED | {"A,Total": 31}, {"place": "A"}, 31, []),
        ("zone,part", NESTED | {"A,": 30}, {"place": "A"}, 30, ["table-guess"]),
        ("zone,part", NESTED | {"A,Unknown": 30}, {"place": "A"}, 30, ["table-guess"]),
        ("zone,part", NESTED | {"A,whole of A": 30}, {"place": "A"}, 30, ["table-guess"]),
        ("sex", {"M": 10, "F": 20, "NA": 1}, {}, 31, []),
        ("sex", {"M": 10, "F": 20, "T": 30}, {}, 30, []),
        ("sex", {"0": 30, "1": 10, "2": 20}, {"where": {"sex": 0}}, 30, []),
        ("zone,sex", {"01,M": 1, "01,F": 2, "02,M": 4, "02,F": 8}, {"where": {"zone": 2}}, 12, []),
    ],
)
def test_rows_for_one_date_are_added_where_that_is_plainly_meant(header, groups, options, first, warnings):
    series = read_series(cells(long_table(header, groups), **options))
    assert (series.columns["n"].tolist(), codes(series)) == ([first, 2 * first, 3 * first], warnings)


@pytest.mark.parametrize(
    ("header", "groups", "options", "named"),
    [
        ("zone,part", NESTED, {}, 'column "part", which has "a1", "a2", "b1", "b2"'),
        ("zone,what", {"A,cases": 9, "A,deaths": 1, "B,cases": 8, "B,deaths": 2}, {"place": "A"}, 'column "what"'),
        ("zone,what", {"A,new cases": 9, "A,total cases": 90}, {"place": "A"}, 'where = { what = "new cases" }'),
        ("SEX", {"0": 30, "1": 10, "2": 20}, {"column": "n"}, "line 3: 2020-03-11 is there twice.*where = { SEX = 0 }"),
        ("SEX", {"0": 30, "1": 10, "2": 20}, {}, "where = { SEX = 0 }"),
        ("zone,part", NESTED | {"A,": 45}, {"place": "A"}, 'column "part"'),
        ("zone,part", {"A,a1": 0.5, "A,a2": 0.25, "B,b1": 1}, {"place": "A"}, 'column "part"'),
        ("zone,part,level", {"A,a,1st": 30, "A,a1,2nd": 10, "A,a2,2nd": 9, "B,b,1st": 1}, {"place": "A"}, '"level"'),
        ("issued", {"2020-04-01": 1, "2020-04-02": 2}, {"when": "date"}, 'column "issued"'),
        ("SEX", {"0": 30}, {"where": {"SEX": 3}}, 'column "SEX".*unknown value "3"'),
        ("SEX", {"0": 30}, {"where": {"SXE": 0}}, 'unknown column "SXE"'),
    ],
)
def test_other_rows_for_one_date_are_refused_with_the_column_that_tells_them_apart(header, groups, options, named):
    with pytest.raises(InputError, match=named):
        read_series(cells(long_table(header, groups), **options))


def test_a_sum_with_a_withheld_part_is_missing():
    series = read_series(cells(long_table("zone,part", NESTED).replace("a1,20", "a1,<5"), place="A"))
    assert series.columns["n"] == pytest.approx([30, np.nan, 90], nan_ok=True)


def test_bounds_dashes_and_flags_are_missing_and_counted():
    content = table("time", "1|2|3|4|5|6|7").replace(";0", ";<5").replace(";2", ";\u2013").replace(";3", ";[c]")
    series = read_series(cells(content.replace(";6", ";:")))
    assert series.columns["n"] == pytest.approx([np.nan, 1, np.nan, np.nan, 4, 5, np.nan], nan_ok=True)
    assert '4 cells, such as "<5" in column "n", line 2' in told(series)


def test_two_header_rows_name_each_column():
    content = (
        "Weekly figures\n,Cases,,Deaths,\ndate,new,total,new,total\n2020-03-10,1,2,3,4\n2020-03-11,5,6,7,8\nSource: us"
    )
    assert read_series(cells(content, column="Deaths new")).columns["Deaths new"].tolist() == [3, 7]
    assert list(read_series(cells(content)).columns) == ["Cases new", "Cases total", "Deaths new", "Deaths total"]


@pytest.mark.parametrize(
    ("extra", "warnings"),
    [
        ("999,600\n", []),
        (",600\n", []),
        ("Unknown,600\n", []),
        ("Unknown,50\nTotal,650\n", ["rows-passed-over"]),
        ("Unknown,0\nInsgesamt,600\n", []),
    ],
)
def test_a_total_is_known_by_its_value_whatever_its_label(extra, warnings):
    people = read_pyramid(cells(f"age,n\n0-19,100\n20-64,300\n65+,200\n{extra}"))
    assert (people.sizes.tolist(), codes(people)) == ([100, 300, 200], warnings)


CSV = b"date,n\n2020-03-09,1\n2020-03-10,2\n2020-03-13,3\n"
ROWS = [["date", "n"], *([day, k] for k, day in enumerate(MARCH, start=1))]


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def as_xls(rows, number_format="General"):
    xlwt = pytest.importorskip("xlwt")
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            style = xlwt.easyxf(num_format_str="DD/MM/YYYY" if isinstance(value, date) else number_format)
            sheet.write(row, column, value, style)
    book.save(file := io.BytesIO())
    return file.getvalue()


def from_frame(method, module, **keys):
    pytest.importorskip(module)
    getattr(pd.DataFrame(ROWS[1:], columns=ROWS[0]), method)(file := io.BytesIO(), index=False, **keys)
    return file.getvalue()


FORMATS = {
    "csv.gz": lambda: gzip.compress(CSV),
    "zip": lambda: zipped({"README.txt": "About", "data/cases.csv": CSV, "__MACOSX/._cases.csv": "\0"}),
    "xlsx.zip": lambda: zipped({"cases.xlsx": as_workbook(ROWS)}),
    "xls": lambda: as_xls(ROWS),
    "ods": lambda: from_frame("to_excel", "odf", engine="odf"),
    "parquet": lambda: from_frame("to_parquet", "pyarrow"),
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_each_format_reads_as_the_plain_table_and_writes_nothing(suffix):
    series = read_series(cells(FORMATS[suffix](), f"table.{suffix}"))
    assert (series.when, series.columns["n"].tolist()) == (MARCH, [1, 2, 3])
    assert [path.name for path in Path().iterdir() if path.name != ".hypothesis"] == [f"table.{suffix}"]


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_download_that_was_cut_short_is_refused(suffix):
    whole = FORMATS[suffix]()
    with pytest.raises(InputError, match=r"cut short|Parquet"):
        cells(whole[: len(whole) // 2])


def test_percentages_in_the_older_formats_are_not_divided_again():
    rows = [["age", "risk (%)"], ["0-19", 0.001], ["20+", 0.06]]
    assert read_rates(cells(as_xls(rows, "0.0%"))).values.tolist() == [0.001, 0.06]
    pytest.importorskip("odf")
    pd.DataFrame(rows).to_excel(file := io.BytesIO(), engine="odf", header=False, index=False)
    members = {name: zipfile.ZipFile(file).read(name) for name in zipfile.ZipFile(file).namelist()}
    members["content.xml"] = members["content.xml"].replace(b'"float"', b'"percentage"')
    assert read_rates(cells(zipped(members))).values.tolist() == [0.001, 0.06]
    members["content.xml"] = members["content.xml"].replace(
        b"<table:table-row", b'<table:table-row table:number-rows-repeated="9000000"'
    )
    with pytest.raises(InputError, match="at most 40,000,000 cells"):
        cells(zipped(members))


def test_an_archive_of_several_tables_is_asked_about():
    content = zipped({"cases.csv": CSV, "deaths.csv": CSV.replace(b",3", b",9")})
    with pytest.raises(InputError, match=r"2 tables; name one with `sheet`: cases\.csv, deaths\.csv"):
        cells(content)
    assert read_series(cells(content, sheet="deaths.csv")).columns["n"][-1] == 9


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_an_archive_that_unpacks_past_the_limit_is_refused(pack, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 2_000_000)
    with pytest.raises(InputError, match="unpack to at most 2 MB"):
        cells(pack(b"1,2\n" * 600_000))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7\n1 0 obj", "a PDF document"),
        (b"\n<!DOCTYPE html>\n<p>404, 1</p>", "a web page"),
        (b'[{"date": "2020-03-10", "n": 1}]', "JSON"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
        (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "a Word document"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "a Git LFS pointer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unread_format_is_named_as_what_it_is(content, name):
    with pytest.raises(InputError, match=f"this is {name}"):
        cells(content)
