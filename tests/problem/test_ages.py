import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from policyopt.problem.ages import ContactTable, Pyramid, band_labels, reciprocal

bands = st.sets(st.integers(1, 95), max_size=8).map(lambda cuts: (0, *sorted(cuts)))


def test_bands_are_labelled_by_their_ages():
    assert band_labels([0, 1, 10, 80]) == ("0", "1-9", "10-79", "80+")


@given(bands, bands, bands, st.integers(0, 1000))
def test_rebanding_conserves_people_and_contacts(counted, surveyed, wanted, seed):
    random = np.random.default_rng(seed)
    people = Pyramid(counted, random.uniform(1, 100, len(counted)))
    table = ContactTable(surveyed, random.uniform(0, 5, (len(surveyed), len(surveyed))))
    sizes = people.rebanded(wanted).sizes
    assert sizes.sum() == pytest.approx(people.sizes.sum())
    before = people.rebanded(surveyed).sizes @ table.matrix.sum(axis=1)
    assert sizes @ table.rebanded(wanted, people).sum(axis=1) == pytest.approx(before)


def test_a_cut_band_has_its_row_copied_and_its_column_shared_by_population():
    people = Pyramid((0, 20, 60), np.array([50.0, 30.0, 10.0]))
    table = ContactTable((0, 20), np.array([[1.0, 8.0], [2.0, 4.0]]))
    assert table.rebanded((0, 20, 60), people) == pytest.approx(np.array([[1, 6, 2], [2, 3, 1], [2, 3, 1]]))


def test_reciprocal_contacts_are_the_mean_of_the_two_counts():
    matrix = reciprocal(np.array([[1.0, 6.0], [1.0, 2.0]]), np.array([10.0, 20.0]))
    assert matrix == pytest.approx(np.array([[1, 4], [2, 2]]))
