"""Properties of the formats: regular text reads as `csv` reads it, and every workbook gives the same cells."""

import csv
import datetime
import io
import zipfile
from dataclasses import dataclass

import pytest
import xlsxwriter
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from odf import office, opendocument, table, text
from saving import as_text, cells

from policyopt import InputError

WORDS = st.sampled_from(
    ["North", "New York", "Korea, South", 'the "Hub"', "a;b", "x|y", "Ward 7", "Source", "1st, 2nd"]
)
LABELS = st.lists(WORDS, min_size=1, max_size=3).map(" ".join)
INSTANTS = st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2040, 1, 1))
SPELLINGS = ("%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+01:00", "%d/%m/%Y %H:%M", "%B %d, %Y", "%d %b %Y")
NUMBERS = [st.integers(-5, 10**6).map(str), st.integers(0, 10**7).map("{:,}".format), st.floats(0, 1e4).map(repr)]
COLUMNS = st.sampled_from([LABELS, *NUMBERS, *(INSTANTS.map(f"{{:{form}}}".format) for form in SPELLINGS)])
TITLES = ["date", "Date reported", "cases, new", "area name", "n", "# of tests", "WHO_region", "age 5 up", "a;b"]


@st.composite
def regular_tables(draw):
    columns = draw(st.permutations([draw(st.sampled_from(NUMBERS)), *draw(st.lists(COLUMNS, min_size=1, max_size=6))]))
    header = draw(st.permutations(TITLES))[: len(columns)]
    return [header, *draw(st.lists(st.tuples(*columns), min_size=1, max_size=8))]


@settings(max_examples=150)
@given(regular_tables(), st.sampled_from(",,;\t"), st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
def test_a_regular_file_reads_as_the_csv_module_reads_it(rows, separator, quoting):
    csv.writer(file := io.StringIO(), delimiter=separator, quoting=quoting).writerows(rows)
    found = cells(file.getvalue())
    assert [found.header, *found.rows.tolist()] == list(csv.reader(io.StringIO(file.getvalue()), delimiter=separator))
    assert found.notes.warnings == []


@dataclass(frozen=True)
class Percent:
    share: float

    def __str__(self):
        return f"{100 * self.share:.1f}%"


@dataclass(frozen=True)
class Merged:
    """A label that spans its own row and those under it, whose cells are None."""

    label: str
    span: int


def spread(rows):
    """Each cell with its row and column, but for those that a merged one covers."""
    return [(r, c, value) for r, row in enumerate(rows) for c, value in enumerate(row) if value is not None]


def number_format(value):
    formats = {Percent: "0.0%", datetime.date: "DD/MM/YYYY", datetime.datetime: "DD/MM/YYYY hh:mm"}
    return formats.get(type(value), "General")


def as_xlsx(rows):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for r, c, value in spread(rows):
            if isinstance(value, Merged):
                sheet.merge_range(r, c, r + value.span - 1, c, value.label)
            else:
                sheet.write(r, c, getattr(value, "share", value), book.add_format({"num_format": number_format(value)}))
    return file.getvalue()


def as_xls(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for r, c, value in spread(rows):
        if isinstance(value, Merged):
            sheet.write_merge(r, r + value.span - 1, c, c, value.label)
        else:
            sheet.write(r, c, getattr(value, "share", value), xlwt.easyxf(num_format_str=number_format(value)))
    book.save(file := io.BytesIO())
    return file.getvalue()


def ods_cell(value):
    if value is None:
        return table.CoveredTableCell()
    keys = {"valuetype": "string"}
    if isinstance(value, Merged):
        keys["numberrowsspanned"] = value.span
    elif isinstance(value, Percent):
        keys = {"valuetype": "percentage", "value": value.share}
    elif isinstance(value, datetime.date):
        keys = {"valuetype": "date", "datevalue": value.isoformat()}
    elif not isinstance(value, str):
        keys = {"valuetype": "float", "value": value}
    cell = table.TableCell(**keys)
    cell.addElement(text.P(text=str(getattr(value, "label", value))))
    return cell


def as_ods(rows):
    sheet = table.Table(name="data")
    for values in rows:
        sheet.addElement(row := table.TableRow())
        for value in values:
            row.addElement(value if hasattr(value, "qname") else ods_cell(value))
        row.addElement(table.TableCell(numbercolumnsrepeated=16_000))  # as LibreOffice pads a sheet
    sheet.addElement(row := table.TableRow(numberrowsrepeated=1_000_000))
    row.addElement(table.TableCell(numbercolumnsrepeated=16_000))
    (book := opendocument.OpenDocumentSpreadsheet()).spreadsheet.addElement(sheet)
    book.write(file := io.BytesIO())
    return file.getvalue()


SHARES = st.integers(0, 20).map(lambda twentieths: twentieths / 20)  # few, so that plain cells and percentages meet
MOMENTS = st.sampled_from([INSTANTS.map(datetime.datetime.date), INSTANTS.map(lambda one: one.replace(microsecond=0))])


@settings(max_examples=25)
@given(st.data(), st.lists(st.tuples(LABELS, st.integers(2, 4)), min_size=1, max_size=3))
def test_one_table_reads_the_same_in_every_format(data, blocks):
    values = st.tuples(data.draw(MOMENTS), st.integers(0, 10**6), SHARES, SHARES.map(Percent))
    header = ["when", "area", "cases", "level", "uptake"]
    plain, merged = [], []
    for label, span in blocks:
        for row in range(span):
            when, *numbers = data.draw(values)
            plain.append([when, label, *numbers])
            merged.append([when, None if row else Merged(label, span), *numbers])
    labels = [[str(when).removesuffix(" 00:00:00"), label] for when, label, *_ in plain]
    numbers = [number for *_, cases, level, uptake in plain for number in (cases, level, uptake.share)]
    text_file = as_text([header, *([*start, *row[2:]] for start, row in zip(labels, plain, strict=True))])
    for content in (text_file, *(save([header, *merged]) for save in (as_xlsx, as_xls, as_ods))):
        found = cells(content)
        assert (found.header, found.rows[:, :2].tolist(), found.notes.warnings) == (header, labels, [])
        assert found.amounts([2, 3, 4], "values").ravel().tolist() == pytest.approx(numbers, rel=1e-12)
        # A stated scale applies to plain cells, and never to a percentage.
        scaled = cells(content, scale=0.01).amounts([3, 4], "values").tolist()
        assert scaled == [pytest.approx([row[3] / 100, row[4].share], rel=1e-12) for row in plain]


def test_an_ods_cell_may_be_repeated_commented_or_shown_with_a_sign():
    def cell(shown, **keys):
        (made := table.TableCell(**keys)).addElement(text.P(text=shown))
        return made

    label = cell("New", valuetype="string")
    label.firstChild.addElement(text.S())
    label.firstChild.addText("York")
    label.insertBefore(comment := office.Annotation(), label.firstChild)
    comment.addElement(text.P(text="checked"))
    row = [
        label,
        cell("06:30 PM", valuetype="time", timevalue="PT18H30M00S"),
        cell("7", valuetype="float", value=7, numbercolumnsrepeated=2),
        cell("6,5%", valuetype="float", value=6.5),
        cell("#N/A", valuetype="float", value=0),
    ]
    found = cells(as_ods([["area", "hour", "a", "b", "risk", "c"], row]))
    assert found.rows.tolist() == [["New York", "18:30:00", "7", "7", "0.065", "#N/A"]]


def test_an_ods_row_that_is_repeated_shares_its_cells():
    saved = zipfile.ZipFile(io.BytesIO(as_ods([["a", "b"], [1.5, 2.5]])))
    above, _, rest = saved.read("content.xml").rpartition(b"<table:table-row>")

    def repeated(count):
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            archive.writestr("content.xml", above + b'<table:table-row table:number-rows-repeated="%d">' % count + rest)
        return file.getvalue()

    found = cells(repeated(5000))
    assert found.rows.tolist() == [["1.5", "2.5"]] * 5000
    assert len(set(map(id, found.rows.flat))) == 2  # or a file of 1 kB could take gigabytes
    with pytest.raises(InputError, match="at most 40,000,000 cells"):
        cells(repeated(10**9))
