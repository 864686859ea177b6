import numpy as np

from marglik.common.arrays import distinct_rows


def test_rows_too_alike_for_one_key_are_parted_and_their_places_are_a_vector():
    rows = np.array([[1e20, 0.0], [1e20, 1.0], [1e20, 0.0]])
    distinct, places = distinct_rows(rows)
    assert len(distinct) == 2 and places.shape == (3,)
    assert np.array_equal(distinct[places], rows)
