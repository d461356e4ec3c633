import pytest

from random_cases import check


@pytest.mark.parametrize("seed", range(30))
def test_random_polygons_data_and_widths(seed):
    check(seed)
