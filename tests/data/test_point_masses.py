"""`PointMasses`: what it keeps, and what it refuses."""

import pickle

import numpy as np
import pytest

from dolfinx_sl_ma import PointMasses

POINTS = [[0, 0], [1, 0], [0, 2]]


@pytest.mark.parametrize(
    ("masses", "expected"), [(None, [1, 1, 1]), (2.5, [2.5] * 3), ([3, 0, 4], [3, 0, 4])]
)
def test_masses_are_kept_as_given(masses, expected):
    assert PointMasses(POINTS, masses).masses.tolist() == expected


def test_the_arrays_are_read_only_copies_also_after_pickling():
    points, masses = np.asfortranarray(np.eye(3)), np.arange(3.0)
    original = PointMasses(points, masses)
    points[:] = masses[:] = 7
    for cloud in (original, pickle.loads(pickle.dumps(original))):
        assert repr(cloud) == "<PointMasses: 3 in 3D, of total mass 3>"
        for name, expected in (("points", np.eye(3)), ("masses", np.arange(3.0))):
            array = getattr(cloud, name)
            np.testing.assert_array_equal(array, expected, strict=True)
            assert array.flags.c_contiguous and not array.flags.writeable
            with pytest.raises(AttributeError):
                setattr(cloud, name, expected)


def test_one_point_and_close_points_are_allowed():
    assert PointMasses([[1, 2]]).points.shape == (1, 2)
    assert len(PointMasses([[0, 0], [1e-100, 0]]).points) == 2


@pytest.mark.parametrize(
    ("points", "masses", "error", "words"),
    [
        ([1, 2], None, ValueError, r"shape \(n, 2\)"),
        (np.empty((0, 2)), None, ValueError, "n ≥ 1"),
        (np.ones((2, 5)), None, ValueError, r"points\.T"),
        ([[0, 0], [1]], None, ValueError, "equal length"),
        ([[0, np.inf]], None, ValueError, r"points\[0, 1\] is inf"),
        (np.ma.masked_equal(POINTS, 2), None, ValueError, "finite"),
        ([[0, 1j]], None, TypeError, "complex"),
        (None, None, TypeError, "real numbers"),
        ([[0, 1], [2, 3], [-0.0, 1]], None, ValueError, r"1.0\) is repeated, in rows 0 and 2.*add"),
        (POINTS, [1, 2], ValueError, r"shape \(3,\)"),
        (POINTS, [1, np.nan, 1], ValueError, r"masses\[1\] is nan"),
        (POINTS, [1, 1, -2], ValueError, r"negative, but masses\[2\] is -2"),
        (POINTS, 0, ValueError, "no mass"),
        (POINTS, "1", TypeError, "real numbers"),
    ],
)
def test_bad_input_is_explained(points, masses, error, words):
    with pytest.raises(error, match=words):
        PointMasses(points, masses)
