"""Files just as their publishers saved them. They may not be redistributed, so these tests skip without them."""

import datetime

import numpy as np
import pytest
from examples import ROOT

import policyopt
from policyopt import InputError
from policyopt.report.series import series_as_read
from policyopt.tables.ages import read_pyramid
from policyopt.tables.matrices import read_contacts
from policyopt.tables.reader import read_cells
from policyopt.tables.series import read_series

SAMPLES = ROOT.parent / "shared" / "samples"
BBC, COMIX = "BBC_matrices_reciprocal_filled_modified.xlsx", "20200327_comix_social_contacts.xlsx"
BBC_AGES = [0, 5, 10, 13, 15, 18, 20, 22, *range(25, 80, 5)]
DATA = SAMPLES.parent / "cases" / "data"
READ = []
pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the sample files are not here")


@pytest.fixture(autouse=True)
def _no_false_warning():
    READ.clear()
    yield
    assert [warning for cells in READ for warning in cells.notes.warnings] == []


def sample(name, **options):
    """The file's cells, which must be read with no warning."""
    READ.append(cells := read_cells(SAMPLES / name, options))
    return cells


def bundled(name):
    return read_cells(ROOT / "data" / f"{name}.csv")


def on(series, *day):
    (values,) = series.columns.values()
    return values[series.when.index(datetime.date(*day))]


def test_populations_have_their_published_totals():
    assert read_pyramid(sample("UK.csv")).sizes.sum() == 67_530_161
    ons = read_pyramid(sample("ukmidyearestimates20192020ladcodes.csv", place="United Kingdom"))
    assert (ons.ages, ons.sizes.sum()) == (tuple(range(91)), 66_796_807)
    found = read_pyramid(sample("data_new.csv", place="West Sussex", bands=5))
    known = read_pyramid(bundled("population_west_sussex_2018"))
    assert (found.ages, found.sizes.tolist()) == (known.ages, known.sizes.tolist())


def test_a_country_s_sheet_is_the_sum_of_its_four_settings():
    found = read_contacts(sample("MUestimates_all_locations_2.xlsx", sheet="United Kingdom", bands=5))
    parts = [read_contacts(bundled(f"contacts_prem2017_uk_{at}")).matrix for at in ("home", "work", "school", "other")]
    assert found.matrix == pytest.approx(sum(parts), abs=1e-6)
    assert read_contacts(sample("MUestimates_all_locations_1.xlsx", sheet="Albania", bands=5)).matrix.shape == (16, 16)


def test_one_matrix_as_a_sheet_a_square_and_a_list_is_the_same():
    known = read_contacts(bundled("contacts_comix_uk_all"))
    sheet = sample(COMIX, sheet="All_contacts_imputed")
    for cells in (sheet, sample("sample_20200327_comix_social_contacts.csv"), sample("full-mixing-matrix_data.csv")):
        found = read_contacts(cells)
        assert found.ages == known.ages
        assert found.matrix == pytest.approx(known.matrix, abs=1e-6)


def test_sheets_with_blank_cells_are_refused_with_those_cells_named():
    with pytest.raises(InputError, match=r"cells are missing \(row 0-4"):
        read_contacts(sample(COMIX, sheet="All_contacts"))
    with pytest.raises(InputError, match=r"cells are missing \(row 0-4: 0-4"):
        read_contacts(sample(BBC, sheet="physical_home"))


def test_uneven_bands_are_read_from_labels_or_as_stated():
    assert list(read_contacts(sample(BBC, sheet="physical_work", rows="contacts")).ages) == BBC_AGES
    assert read_contacts(sample("ukh.txt", bands=BBC_AGES)).matrix.tolist() == np.loadtxt(SAMPLES / "ukh.txt").tolist()


def test_three_publishers_agree_on_poland_s_cases():
    wide = read_series(sample("time_series_covid19_confirmed_global.csv", place="Poland"))
    ecdc = "COVID-19-geographic-disbtribution-worldwide.csv"
    daily = read_series(sample(ecdc, place="Poland", column="cases", **{"as": "cumulative"}))
    ministry = read_series(sample("cor.2020.06.03.csv", column="Wykryci zakażeni"))
    assert on(wide, 2020, 4, 1) == on(daily, 2020, 4, 2) == on(ministry, 2020, 4, 1) == 2554
    assert max(wide.when) == datetime.date(2020, 11, 27)


def first_values(problem):
    ((_, rows),) = series_as_read(problem._definition)
    return dict(zip(rows.table.when[:4], rows.values.tolist(), strict=False))


def test_iso_weeks_end_on_their_sundays():
    problem = policyopt.load(DATA / "weekly-deaths.toml")
    sundays = [datetime.date(2020, 3, 15) + datetime.timedelta(weeks=week) for week in range(4)]
    assert (first_values(problem), problem._loaded.notices) == (dict(zip(sundays, [1, 21, 110, 391], strict=True)), ())


@pytest.mark.parametrize(
    ("name", "first", "fitted", "warnings"),
    [
        ("provinces-summed", [29, 43, 72], [0.4660, 0.1484, 13_403], ["rows-added"]),
        ("clock-times", [93, 78, 250], [1.1617, 0.1727, 44.80], []),
    ],
)
def test_an_agency_s_series_gives_the_fit_of_a_separate_calculation(name, first, fitted, warnings):
    problem = policyopt.load(DATA / f"{name}.toml", {"solver.workers": 1})
    assert (list(first_values(problem).values())[:3], [notice.code for notice in problem._loaded.notices]) == (
        first,
        warnings,
    )
    assert list(policyopt.fit(problem, progress=False).decisions.values()) == pytest.approx(fitted, rel=1e-3)


def test_mobility_by_date_drives_a_parameter():
    result = policyopt.simulate(DATA / "dated-parameter.toml")
    assert result.outcomes == pytest.approx({"mean_work": -43.33, "recovered": 159_637}, rel=1e-4)
    assert result.problem._loaded.notices == ()


def test_coded_rows_are_refused_by_their_column_until_one_code_is_chosen():
    with pytest.raises(InputError, match=r"where = \{ SEX = 0 \}"):
        policyopt.load(DATA / "coded-rows.toml")
    problem = policyopt.load(DATA / "coded-rows.toml", {"population.sizes.where.SEX": 0})
    assert problem._definition.population.sizes.tolist() == [81_625_416, 192_555_844, 54_058_263]
    assert problem._loaded.notices == ()
