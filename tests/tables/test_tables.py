"""However a table is saved, it says the same thing, or is refused with the place and the cause."""

import datetime
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from saving import cells

from policyopt import InputError
from policyopt.tables import formats, text
from policyopt.tables.ages import read_pyramid, read_rates
from policyopt.tables.matrices import read_contacts
from policyopt.tables.policies import read_policy
from policyopt.tables.reader import read_cells
from policyopt.tables.series import read_series

AGES, SIZES = (0, 5, 10, 65), [1200.0, 34500.0, 1678000.0, 890.0]
CLEAN = "age,people\n0-4,1200\n5-9,34500\n10-64,1678000\n65+,890\n"
MATRIX = [[1.5, 0.25, 3.0], [2.0, 4.5, 0.5], [0.75, 1.0, 6.0]]


def workbook(**sheets):
    with pd.ExcelWriter(file := io.BytesIO()) as writer:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(writer, sheet_name=name, header=False, index=False)
    return file.getvalue()


ROWS = [["age", "people"], *zip(["0-4", "5-9", "10-64", "65+"], SIZES, strict=True)]
POPULATIONS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page with dashes": CLEAN.replace("-", "\u2013").replace("age", "Âge").encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "age group    people\n0 to 4        1200\n5 to 9        34500\n10 to 64   1678000\n65 and over  890\n",
    "bars": CLEAN.replace(",", " | "),
    "stated separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands": 'age,people\n0-4,"1,200"\n5-9,"34,500"\n10-64,"1,678,000"\n65+,890\n',
    "continental": "Alter;Personen\n0-4;1.200,0\n5-9;34.500,0\n10-64;1.678.000,0\n65+;890,0\n",
    "spaced thousands": "age;people\n0-4;1 200\n5-9;34\u00a0500\n10-64;1 678 000\n65+;890\n",
    "title and notes": "People by age, 2020\n\n" + CLEAN + "\nSource: a census, table 3\n",
    "blank rows and columns": ",,,\n, AGE ,, People\n,0-4,, 1200\n,,,\n,5-9,,34500 \n,10-64,,1678000\n,65+,,890\n",
    "no header": CLEAN.partition("\n")[2],
    "any order": "age,people\n65 and over,890\nunder 5,1200\n10 to 64,1678000\n5-9,34500\n",
    "intervals": 'age,people\n"[0,5)",1200\n"[5,10)",34500\n"[10,65)",1678000\n"[65,Inf)",890\n',
    "total row": CLEAN + "Total,1714590\n",
    "total first": CLEAN.replace("people\n", "people\nAll ages,1714590\n"),
    "by sex": "age,Male,Female,Total\n0-4,700,500,1200\n5-9,500,34000,34500\n10-64,1678000,0,1678000\n65+,90,800,890\n",
    "rows by sex": "age,sex,n\n" + "".join(f"{age},F,{size - 7}\n{age},M,7\n" for age, size in ROWS[1:]),
    "across": "area,0-4,5-9,10-64,65+\nHere,1200,34500,1678000,890\n",
    "row numbers": '"","age","people"\n"1","0-4",1200\n"2","5-9",34500\n"3","10-64",1678000\n"4","65+",890\n',
    "a label made a date": CLEAN.replace("5-9", "09-May"),
    "workbook": workbook(people=[["A title", None], [None, None], *ROWS]),
    "workbook with a date": workbook(people=[*ROWS[:2], [datetime.datetime(2021, 9, 5), 34500], *ROWS[3:]]),
    "frame": pd.DataFrame(ROWS[1:], columns=ROWS[0]),
    "frame with an index": pd.DataFrame(ROWS[1:], columns=ROWS[0]).set_index("age"),
}


@pytest.mark.parametrize("form", POPULATIONS)
def test_a_population_reads_the_same_however_it_is_saved(form):
    people = read_pyramid(cells(POPULATIONS[form]))
    assert (people.ages, people.sizes.tolist()) == (AGES, SIZES)


def test_single_years_need_no_label_but_their_number():
    people = read_pyramid(cells("age,n\n" + "".join(f"{age},{100 + age}\n" for age in range(90)) + "90+,7\n"))
    assert people.ages == tuple(range(91))
    assert people.sizes.tolist() == [*range(100, 190), 7]


@pytest.mark.parametrize(
    "content",
    ["age,risk\n0-19,0.5%\n20+,12%\n", "age;risk\n0-19;0,005\n20+;0,12\n", "age,risk (%)\n0-19,0.5\n20+,12\n"],
)
def test_rates_may_be_percentages(content):
    assert read_rates(cells(content)).values == pytest.approx([0.005, 0.12])


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (CLEAN.replace("5-9,34500\n", ""), "line 3: ages 5 to 9 are missing"),
        (CLEAN.replace("5-9", "3-9"), 'line 3: another band overlaps "3-9"'),
        (CLEAN.replace("34500", "lots"), 'line 3: column "people" must hold numbers; got "lots"'),
        (CLEAN.replace("34500", ""), "line 3.*an empty cell"),
        (CLEAN.replace("890", ""), "line 5.*an empty cell"),
        (CLEAN.replace("1200", "n/a"), "line 2"),
        (CLEAN.replace("34500", "-3"), "line 3.*negative"),
        (CLEAN.replace("34500", "34,500"), "line 3.*quotes"),
        (CLEAN + "Total,2000000\n", "line 6.*add up to 1,714,590"),
        (CLEAN.replace("5-9", "12-Dec"), "line 3.*turned into a date"),
        ("age;people\n0-4;1.200\n5+;34.500\n", 'line 2.*decimal = "." or ","'),
        ("age,2019,2020\n0-4,1,2\n5+,3,4\n", "`column`"),
        ("area,0-4,5+\nHere,1,2\nThere,3,4\n", 'place = "There"'),
        (workbook(a=ROWS, b=ROWS), "`sheet`: a, b"),
        (b"PK\x03\x04 cut short", "workbook"),
        (CLEAN.replace("people", "Men"), "only one sex"),
        ("", "no table"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_a_doubtful_population_is_refused_with_its_place_and_the_way_out(content, named):
    with pytest.raises(InputError, match=rf"table\.csv.*{named}"):
        read_pyramid(cells(content))


def test_the_setting_that_a_message_names_resolves_it():
    assert read_pyramid(cells("age;people\n0-4;1.200\n5+;34.500\n", decimal=",")).sizes.tolist() == [1200, 34500]
    assert read_pyramid(cells("age,2019,2020\n0-4,1,2\n5+,3,4\n", column=2020)).sizes.tolist() == [2, 4]
    assert read_pyramid(cells("area,0-4,5+\nHere,1,2\nThere,3,4\n", place="there")).sizes.tolist() == [3, 4]
    assert read_pyramid(cells(workbook(a=[[1, 2]], b=ROWS), sheet="B")).sizes.tolist() == SIZES
    polish = "miasto,0-4,5+\nŁódź,1,2\nKraków,3,4\n".encode("cp1250")
    assert read_pyramid(cells(polish, place="Łódź")).sizes.tolist() == [1, 2]


LABELS = ["0-19", "20-64", "65+"]
FRAME = pd.DataFrame(MATRIX, index=LABELS, columns=LABELS)
LONG = FRAME.rename_axis(index="participant", columns="contact").stack().rename("contacts").reset_index()
MATRICES = {
    "labelled": (FRAME.to_csv(), {}),
    "continental": (FRAME.to_csv(sep=";", decimal=","), {}),
    "as R writes it": (FRAME.to_csv(sep=" ", index_label=False), {}),
    "header alone": (FRAME.to_csv(index=False), {}),
    "shuffled": (FRAME.iloc[[2, 0, 1], [1, 2, 0]].to_csv(), {}),
    "labels last": (FRAME.assign(age=LABELS).to_csv(index=False), {}),
    "with totals": (FRAME.assign(Total=FRAME.sum(axis=1)).to_csv(), {}),
    "bare": (FRAME.to_csv(index=False, header=False, sep="\t"), {"bands": [0, 20, 65]}),
    "rows are the contacts": (FRAME.T.to_csv(), {"rows": "contacts"}),
    "long": (LONG.to_csv(index=False), {}),
    "long, contact first": (LONG[["contact", "participant", "contacts"]][::-1].to_csv(index=False), {}),
    "long, by setting": (
        pd.concat([LONG.assign(at="home"), LONG.assign(at="work", contacts=9)]).to_csv(),
        {"place": "home"},
    ),
    "a sheet for each country": (
        workbook(Peru=np.ones((3, 3)), Poland=MATRIX),
        {"sheet": "Poland", "bands": [0, 20, 65]},
    ),
    "frame": (FRAME, {}),
    "long frame": (LONG, {}),
}


@pytest.mark.parametrize("form", MATRICES)
def test_a_matrix_reads_the_same_however_it_is_saved(form):
    table = read_contacts(cells(MATRICES[form][0], **MATRICES[form][1]))
    assert (table.ages, table.matrix.tolist()) == ((0, 20, 65), MATRIX)


@pytest.mark.parametrize("content", [FRAME.replace(0.5, np.nan).to_csv(), LONG[LONG.contacts != 0.5].to_csv()])
def test_a_missing_cell_of_a_matrix_is_named(content):
    with pytest.raises(InputError, match=r"row 20-64: 65\+"):
        read_contacts(cells(content))


DAYS = pd.date_range("2020-03-11", periods=4)
COUNTS = [3.0, 5.0, -1.0, 8.0]


def by_date(series):
    (values,) = series.columns.values()
    return [value for _, value in sorted(zip(series.when, values.tolist(), strict=True))], min(series.when)


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%Y-%m-%dT00:00:00Z"],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_series_reads_the_same_in_any_spelling_and_order(spelling, newest_first):
    long = pd.DataFrame({"Date": DAYS.strftime(spelling), "cases": COUNTS})[:: -1 if newest_first else 1]
    assert by_date(read_series(cells(long.to_csv(index=False)))) == (COUNTS, DAYS[0].date())


def test_a_wide_series_adds_the_parts_of_a_place_and_can_be_made_daily():
    wide = "province,country,3/11/20,3/12/20,3/13/20\nA,Here,1,4,3\nB,Here,2,4,4\n,There,9,9,9\n"
    assert by_date(read_series(cells(wide, place="Here")))[0] == [3, 8, 7]
    assert by_date(read_series(cells(wide, place="Here", **{"as": "daily"})))[0][1:] == [5, -1]
    assert by_date(read_series(cells(wide, place=["Here", "B"])))[0] == [2, 4, 4]


def test_a_series_total_is_not_one_of_its_days():
    assert by_date(read_series(cells("date,cases\n2020-03-11,3\n2020-03-12,5\nTotal,8\n")))[0] == [3, 5]


def test_dates_that_could_be_read_both_ways_are_asked_about():
    content = "date,cases\n01/02/2020,1\n02/02/2020,2\n03/02/2020,4\n"
    with pytest.raises(InputError, match=r'line 2.*"01/02/2020".*dates = "day first"'):
        read_series(cells(content))
    assert read_series(cells(content, dates="day first")).when[0] == datetime.date(2020, 2, 1)
    assert read_series(cells(content, dates="month first")).when[0] == datetime.date(2020, 1, 2)


def test_a_policy_saved_by_a_continental_spreadsheet_reads():
    policy = read_policy(cells("My plan;\r\nTime;u\r\n0;0,5\r\n12,5;25%\r\n;\r\n".encode("utf-8-sig"))).policy
    assert (policy.times.tolist(), policy.values.ravel().tolist()) == ([0, 12.5], [0.5, 0.25])


def test_a_file_past_the_limit_is_refused_unread():
    with Path("huge.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(InputError, match="at most 100 MB"):
        read_cells(Path("huge.csv"))


def test_a_workbook_that_unpacks_past_the_limit_is_refused(monkeypatch):
    with zipfile.ZipFile(file := io.BytesIO(workbook(people=ROWS)), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", " " * 3_000_000)
    monkeypatch.setattr(formats, "MAX_BYTES", 2_000_000)
    with pytest.raises(InputError, match="unpack to at most 2 MB"):
        cells(file.getvalue())
