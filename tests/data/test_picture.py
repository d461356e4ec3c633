"""`Picture`: its values at points, what it refuses, and how it reads image files."""

import pickle
import struct
import sys
import warnings
import zlib

import numpy as np
import pytest
from dolfinx import fem, mesh
from PIL import Image, ImageOps

from dolfinx_sl_ma import Picture
from helpers import WORLD

VALUES = np.array([[1, 2, 3], [4, 5, 6]])
GREYS = np.array([[0, 51, 102], [153, 204, 250]], np.uint8)
DEEP = np.array([[0, 1, 255], [256, 40_001, 65_535]], np.uint16)
COLOURS = np.stack([DEEP, DEEP[::-1], DEEP[:, ::-1]], axis=2)
LUMA = np.array([0.299, 0.587, 0.114])


def test_row_0_is_on_top_and_the_longer_side_is_1():
    picture = Picture(VALUES)
    np.testing.assert_allclose(picture.box, [[0, 0], [1, 2 / 3]])
    np.testing.assert_allclose(Picture(VALUES.T).box, [[0, 0], [2 / 3, 1]])
    x = np.array([[0.1, 0.5, 0.9, 0.1, 1, 0], [0.6, 0.6, 0.1, 0.1, 2 / 3, 0], [9] * 6])
    assert picture(x).tolist() == picture(x[:2]).tolist() == [1, 2, 6, 4, 3, 4]
    assert picture(np.empty((3, 0))).shape == (0,)
    with pytest.raises(ValueError, match="Columns are points"):
        picture(x.T)


@pytest.mark.parametrize(("corner", "side"), [(0, 1), (0, 1e-20), (-3e20, 1e20), (1e9, 1)])
def test_the_density_is_0_outside_the_box(corner, side):
    picture = Picture(VALUES, corner + side * np.array([[0, 0], [1, 1]]))
    x = corner + side * np.array([[-0.01, 1.01, 0.5, np.nan, np.inf, 1], [0, 0, 1.01, 0, 0, 1]])
    assert picture(x).tolist() == [0, 0, 0, 0, 0, 3]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_boundary_of_a_mesh_of_the_box_is_inside(dtype):
    box = np.array([[0.7, -100.3], [1.1, -99.1]])
    msh = mesh.create_rectangle(WORLD, box, (7, 9), dtype=dtype)
    u, picture = fem.Function(fem.functionspace(msh, ("P", 1)), dtype=dtype), Picture([[2]], box)
    u.interpolate(picture)
    assert (u.x.array == 2).all()
    assert (picture(msh.geometry.x.T.astype(np.float64)) == 2).all()


def test_the_arrays_are_read_only_copies_also_after_pickling():
    values, box = np.asfortranarray(VALUES, float), np.array([[0.0, 1], [2, 3]])
    original = Picture(values, box)
    values[:] = box[:] = 7
    for picture in (original, pickle.loads(pickle.dumps(original))):
        assert repr(picture) == "<Picture: 2 rows, 3 columns on [0, 2] × [1, 3]>"
        for name, expected in (("values", 1.0 * VALUES), ("box", np.array([[0.0, 1], [2, 3]]))):
            array = getattr(picture, name)
            np.testing.assert_array_equal(array, expected, strict=True)
            assert array.flags.c_contiguous and not array.flags.writeable
            with pytest.raises(AttributeError):
                setattr(picture, name, expected)


def test_false_and_masked_entries_are_dark():
    assert Picture([[True, False]]).values.tolist() == [[1, 0]]
    assert Picture(np.ma.masked_invalid([[2, np.nan]])).values.tolist() == [[2, 0]]


@pytest.mark.parametrize(
    ("values", "box", "error", "words"),
    [
        ([1, 2], None, ValueError, "2D"),
        (COLOURS, None, ValueError, "RGB.*brightness"),
        (np.empty((0, 3)), None, ValueError, "empty"),
        ([[1j]], None, TypeError, "complex"),
        ([[None]], None, TypeError, "real numbers"),
        ("photo.png", None, TypeError, "Picture.open"),
        (Image.new("P", (2, 2), 1), None, TypeError, "Picture.open"),
        ([[1, -1]], None, ValueError, r"negative, but values\[0, 1\] is -1"),
        ([[1], [np.nan]], None, ValueError, r"finite, but values\[1, 0\] is nan"),
        ([[np.inf]], None, ValueError, "finite"),
        ([[0, 0]], None, ValueError, "no mass"),
        (np.broadcast_to(1, (2**20, 2**20)), None, ValueError, "too large"),
        (VALUES, (0, 0, 1, 1), ValueError, "box must be"),
        (VALUES, ((0, 1), (0, 1)), ValueError, "x0 < x1"),
        (VALUES, ((0, 1), (1, 0)), ValueError, "y0 < y1"),
        (VALUES, ((0, 0), (np.inf, 1)), ValueError, "finite"),
        (VALUES, "unit", TypeError, "box must be"),
    ],
)
def test_bad_input_is_explained(values, box, error, words):
    with pytest.raises(error, match=words):
        Picture(values, box)


@pytest.fixture
def path(tmp_path):
    """A file for this rank alone, whose suffix does not tell its format."""
    return tmp_path / f"picture{WORLD.rank}.jpg"


def assert_reads(path, expected):
    np.testing.assert_allclose(Picture.open(path).values, expected, rtol=1e-12)


def png(size, bits, colour_type, rows, key=None):
    """A PNG file, also of the kinds that Pillow does not write."""
    chunks = [b"IHDR" + struct.pack(">IIBB3x", *size, bits, colour_type)]
    chunks += [] if key is None else [b"tRNS" + np.array(key, ">u2").tobytes()]
    chunks += [b"IDAT" + zlib.compress(b"".join(b"\0" + bytes(row) for row in rows)), b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def tiff(samples, photometric, order, deflate):
    """A TIFF file of one strip, also of the kinds that Pillow does not write."""
    data = samples.astype(samples.dtype.newbyteorder(order)).tobytes()
    data = zlib.compress(data) if deflate else data
    height, width, channels = np.atleast_3d(samples).shape
    tags = {256: width, 257: height, 258: 8 * samples.itemsize, 259: 8 if deflate else 1}
    tags |= {262: photometric, 273: 200, 277: channels, 278: height, 279: len(data)}
    tags |= {339: " uif".index(samples.dtype.kind)}
    header = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HIH", 42, 8, len(tags))
    entries = (struct.pack(f"{order}HHIH2x", tag, 3, 1, value) for tag, value in tags.items())
    return (header + b"".join(entries)).ljust(200, b"\0") + data


@pytest.mark.parametrize(
    "kind", ["L PNG", "L BMP", "L PPM", "P GIF", "P PNG", "LA PNG", "RGBA TIFF", "CMYK TIFF"]
)
def test_greys_are_read_as_stored_in_any_mode_and_format(path, kind):
    mode, file_format = kind.split()
    Image.fromarray(GREYS).convert(mode).save(path, file_format)
    assert_reads(path, GREYS / 255)
    assert Picture.open(str(path), ((1, 2), (3, 4))).box.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("file_format", ["PNG", "TIFF", "PPM"])
def test_1_and_16_bits_keep_their_levels(path, file_format):
    for levels, white in ((DEEP, 65_535), (GREYS > 100, 1)):
        Image.fromarray(levels).save(path, file_format)
        assert_reads(path, levels / white)


def test_luma_is_not_rounded(path):
    colours = COLOURS.astype(np.uint8)
    Image.fromarray(colours).save(path, "PNG")
    assert_reads(path, colours @ LUMA / 255)


@pytest.mark.parametrize("deflate", [False, True])
@pytest.mark.parametrize(
    ("samples", "photometric", "order", "expected"),
    [
        (GREYS, 0, "<", 1 - GREYS / 255),
        (DEEP, 0, "<", 1 - DEEP / 65_535),
        (DEEP, 1, ">", DEEP / 65_535),
        (COLOURS, 2, "<", COLOURS @ LUMA / 65_535),
        (COLOURS, 2, ">", COLOURS @ LUMA / 65_535),
        (np.int8([[-5, 1, 127]]), 1, "<", [[0, 1 / 127, 1]]),
        (np.int16([[-5, 1, 32_767]]), 1, "<", [[0, 1 / 32_767, 1]]),
        (np.int16([[-5, 1, 32_767]]), 1, ">", [[0, 1 / 32_767, 1]]),
        (np.int32([[-5, 1, 2**31 - 1]]), 1, "<", [[0, 1 / (2**31 - 1), 1]]),
        (np.int32([[-5, 1, 2**31 - 1]]), 1, ">", [[0, 1 / (2**31 - 1), 1]]),
        (np.uint32([[0, 1, 2**32 - 1]]), 1, "<", [[0, 1 / (2**32 - 1), 1]]),
        (np.float32([[-1, np.nan, 0.25]]), 1, "<", [[0, 0, 0.25]]),
        (np.float32([[-1, np.nan, 0.25]]), 1, ">", [[0, 0, 0.25]]),
        (np.float32([[0, np.nan, 0.25]]), 0, "<", [[1, 0, 0.75]]),
        (np.float32([[0, 100, 400]]), 1, "<", [[0, 0.25, 1]]),
    ],
)
def test_each_kind_of_tiff_has_its_full_scale(path, samples, photometric, order, expected, deflate):
    path.write_bytes(tiff(samples, photometric, order, deflate))
    assert_reads(path, expected)


ALPHA = DEEP[::-1] / 65_535


@pytest.mark.parametrize(
    ("samples", "colour_type", "key", "expected"),
    [
        (DEEP, 0, 256, DEEP * (DEEP != 256)),
        (COLOURS, 2, None, COLOURS @ LUMA),
        (np.array([[[1, 2, 300], [1, 2, 301]]]), 2, (1, 2, 300), [[0, LUMA @ [1, 2, 301]]]),
        (np.dstack([DEEP, DEEP[::-1]]), 4, None, DEEP * ALPHA),
        (np.dstack([COLOURS, DEEP[::-1]]), 6, None, COLOURS @ LUMA * ALPHA),
    ],
)
def test_16_bit_colour_and_transparency(path, samples, colour_type, key, expected):
    rows = [row.astype(">u2").tobytes() for row in samples]
    path.write_bytes(png(samples.shape[1::-1], 16, colour_type, rows, key))
    assert_reads(path, np.array(expected) / 65_535)


def test_what_is_transparent_is_dark(path):
    grey, without_51 = Image.fromarray(GREYS), GREYS * (GREYS != 51) / 255
    for mode, key in (("L", 51), ("P", 51), ("RGB", (51, 51, 51))):
        grey.convert(mode).save(path, "PNG", transparency=key)
        assert_reads(path, without_51)
    grey.save(path, "GIF", transparency=51, optimize=False)
    assert_reads(path, without_51)
    grey.convert("P").save(path, "PNG", transparency=bytes(range(256)))
    assert_reads(path, (GREYS / 255) ** 2)
    Image.merge("LA", (grey, grey)).save(path, "PNG")
    assert_reads(path, (GREYS / 255) ** 2)
    path.write_bytes(png((4, 1), 2, 0, [[0b00_01_10_11]], key=2))
    assert_reads(path, [[0, 1 / 3, 0, 1]])


@pytest.mark.parametrize("file_format", ["JPEG", "PNG", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_picture_is_upright(path, file_format, orientation):
    image = Image.fromarray(GREYS)
    image.getexif()[274] = orientation
    options = {"quality": 100} if file_format == "JPEG" else {}
    image.save(path, file_format, exif=image.getexif(), **options)
    expected = np.asarray(ImageOps.exif_transpose(image)) / 255
    np.testing.assert_allclose(Picture.open(path).values, expected, atol=0.01)


@pytest.mark.parametrize("file_format", ["GIF", "PNG", "TIFF"])
def test_the_first_frame_is_read(path, file_format):
    first, second = Image.fromarray(GREYS), Image.fromarray(255 - GREYS)
    first.save(path, file_format, save_all=True, append_images=[second])
    assert_reads(path, GREYS / 255)


NOISE = np.random.default_rng(0).integers(0, 256, (40, 40), np.uint8)
BAD_FILES = {
    "black": (png((2, 1), 8, 0, [[0, 0]]), "blank: every pixel is black"),
    "transparent": (png((1, 1), 8, 4, [[255, 0]]), "blank: every pixel is black or transparent"),
    "drawing": (png((2, 1), 8, 4, [[0, 255, 0, 0]]), "black drawing on a transparent.*white"),
    "large": (png((9000, 8000), 8, 0, []), "too large"),
    "Pillow would warn": (png((10_000, 10_000), 8, 0, []), "too large"),
    "Pillow refuses": (png((10**5, 10**5), 8, 0, []), "too large"),
    "truncated": (png((40, 40), 8, 0, NOISE)[:800], "truncated"),
    "infinite": (tiff(np.float32([[1, np.inf]]), 1, "<", False), "infinite"),
    "text": (b"1 2 3", "not an image"),
    "empty": (b"", "not an image"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_named_and_explained(path, case):
    content, words = BAD_FILES[case]
    path.write_bytes(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pytest.raises(ValueError, match=f"{path.name} .*{words}"):
            Picture.open(path)
    assert not caught


def test_a_missing_file_or_a_missing_pillow_is_explained(path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=path.name):
        Picture.open(path)
    monkeypatch.setitem(sys.modules, "PIL", None)
    with pytest.raises(ImportError, match="pip install pillow"):
        Picture.open(path)
