"""The brightness of an image file, as a viewer shows it on a black background.

Pillow decodes the file. Its own conversion to grey is not used, since that rounds colours to 8 bits
and clips deeper grey levels.
"""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Floats

# The weights of red, green and blue in ITU-R BT.601. As integers they keep a grey exact.
_LUMA = (299, 587, 114)
# Tags of TIFF and EXIF.
_BITS, _PHOTOMETRIC, _ORIENTATION, _PLANAR, _SAMPLE_FORMAT = 258, 262, 274, 284, 339
_WHITE_IS_ZERO, _SEPARATE_PLANES, _SIGNED = 0, 2, 2
# Pillow keeps the high byte of a 16-bit colour. Told the other byte order, it keeps the low one.
_OTHER_ORDER = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}
# For each of Pillow's raw modes, the one that gives the low bytes, and the channels that have them.
_LOW_BYTES: dict[str, tuple[str, Any]] = {"LA;16B": ("RGBA", [1, 1, 1, 3])} | {
    f"{bands};16{order}": (f"{bands};16{other}", slice(None))
    for bands in ("RGB", "RGBA", "RGBX")
    for order, other in _OTHER_ORDER.items()
}
# libtiff returns the machine's byte order, but for these raw modes Pillow assumes the file's.
_NATIVE_ORDER = {"I;16BS": "I;16NS", "I;32BS": "I;32NS", "F;32BF": "F;32NF"}
# Pillow scales grey levels of 2 and 4 bits up to 255, but not the level that is transparent.
_KEY_FACTORS = {"L;2": 85, "L;4": 17}


def read_brightness(path: str | os.PathLike[str], max_pixels: int) -> Floats:
    """The brightness in [0, 1] of the file's first frame, by row and column, with row 0 on top."""
    try:
        from PIL import Image
    except ImportError as error:
        raise ImportError("Reading an image file needs Pillow: pip install pillow") from error

    name = os.fsdecode(path)
    with open(path, "rb") as stream, warnings.catch_warnings():
        # Pillow warns of large images, which are refused here, and of damaged metadata.
        warnings.simplefilter("ignore")
        file = stream if stream.seekable() else io.BytesIO(stream.read())
        with _explained(name):
            image = Image.open(file)
        if image.width * image.height > max_pixels:
            raise ValueError(
                f"{name} is too large: it has {image.width} × {image.height} pixels, and the limit "
                f"is {max_pixels:,} in all. Scale it down in an image editor."
            )
        with _explained(name):
            light, opacity = _light_and_opacity(image, file)
        orientation = _orientation(image)
    if opacity is not None:
        light *= opacity
    if light.any():
        return _upright(light, orientation)
    if opacity is not None and opacity.any() and not opacity.all():
        raise ValueError(
            f"{name} is blank: it is a black drawing on a transparent background, and what is "
            "transparent counts as black. Make the drawing white to put the mass on it, or save "
            "it on a white background to put the mass around it."
        )
    raise ValueError(
        f"{name} is blank: every pixel is black or transparent, so there is no mass. "
        "Use a picture that is bright where the mass is."
    )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn a failure to decode into a ValueError that names the file."""
    from PIL import Image, UnidentifiedImageError

    try:
        yield
    except MemoryError:
        raise
    except Image.DecompressionBombError as error:
        raise ValueError(
            f"{name} is too large: it has too many pixels. Scale it down in an image editor."
        ) from error
    except UnidentifiedImageError as error:
        raise ValueError(
            f"{name} is not an image that Pillow can read. Save it as PNG, JPEG or TIFF."
        ) from error
    except Exception as error:  # A damaged file can fail in any way.
        raise ValueError(
            f"{name} is truncated, damaged or of an unsupported kind ({error}). "
            "Get a complete copy, or save it as PNG."
        ) from error


def _light_and_opacity(image: Any, file: IO[bytes]) -> tuple[Floats, Floats | None]:
    """Each pixel's luma and, if the image has transparency, its opacity. Both lie in [0, 1]."""
    key_factor = _KEY_FACTORS.get(_raw_mode(image), 1)
    if image.mode in ("L", "F") or image.mode.startswith("I"):
        samples, white = _grey_samples(image)
    else:
        samples, white = _colour_samples(image, file)

    light = np.zeros(samples.shape[:2])
    weights = _LUMA if samples.shape[2] >= 3 else (1,)
    for channel, weight in enumerate(weights):
        light += np.multiply(samples[..., channel], weight, dtype=np.float64)
    light /= sum(weights) * white
    if samples.shape[2] == 4:
        return light, samples[..., 3] / white
    if (key := image.info.get("transparency")) is not None:
        return light, (samples != key_factor * np.array(key)).any(axis=2).astype(np.float64)
    return light, None


def _grey_samples(image: Any) -> tuple[NDArray[Any], float]:
    """The levels of a grey image, by row, column and one channel, and the level of white."""
    tags = getattr(image, "tag_v2", {})
    if _raw_mode(image) in _NATIVE_ORDER and image.use_load_libtiff:
        _set_raw_mode(image, _NATIVE_ORDER[_raw_mode(image)])
    samples = stored = np.asarray(image)[..., None]
    if image.mode == "F":
        if np.isposinf(samples).any():
            raise ValueError("some pixels are infinite")
        samples = np.fmax(samples, 0)  # NaN marks missing data, and is dark.
        # Floats have no full scale. White is 1 by convention, but clipping would lose levels.
        white = max(1.0, float(samples.max()))
    else:
        bits = 8 if image.mode == "L" else tags.get(_BITS, (16,))[0]
        # Pillow holds 8 bits as unsigned and 32 as signed, whatever the file says.
        if tags.get(_SAMPLE_FORMAT, (1,))[0] == _SIGNED:
            samples, bits = samples.view(f"i{samples.itemsize}"), bits - 1
        elif bits == 32:
            samples = samples.view(np.uint32)
        white = max(2**bits - 1, int(samples.max()))
    # Pillow has inverted the images of up to 8 bits only.
    if tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO and image.mode != "L":
        samples = np.where(np.isnan(stored), 0, white - samples)
    return np.maximum(samples, 0), white


def _colour_samples(image: Any, file: IO[bytes]) -> tuple[NDArray[Any], float]:
    """The RGB or RGBA levels of an image, by row, column and channel, and the level of white."""
    from PIL import Image

    tags = getattr(image, "tag_v2", {})
    planar = tags.get(_PLANAR) == _SEPARATE_PLANES
    if planar and tags.get(_BITS, (8,))[0] > 8 and not image.use_load_libtiff:
        raise ValueError("Pillow misreads uncompressed 16-bit colours in separate planes")
    if not planar and _raw_mode(image) in _LOW_BYTES:
        raw_mode, channels = _LOW_BYTES[_raw_mode(image)]
        high = np.asarray(image).astype(np.uint16)
        again = Image.open(file)
        _set_raw_mode(again, raw_mode)
        samples = high << 8 | np.asarray(again)[..., channels]
        return samples[..., : 4 if image.mode == "RGBA" else 3], 2**16 - 1
    if image.mode == "La":
        image = image.convert("LA")
    if image.mode not in ("RGB", "RGBA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    return np.asarray(image), 2**8 - 1


def _raw_mode(image: Any) -> str:
    """Pillow's name for the layout of the pixels in a PNG or TIFF file that is not yet decoded."""
    if image.format not in ("PNG", "TIFF") or not image.tile:
        return ""
    args = image.tile[0].args
    return args if isinstance(args, str) else args[0]


def _set_raw_mode(image: Any, raw_mode: str) -> None:
    """Make Pillow assume another layout of the pixels when it decodes a PNG or TIFF file."""
    image.tile = [
        tile._replace(args=raw_mode if isinstance(tile.args, str) else (raw_mode, *tile.args[1:]))
        for tile in image.tile
    ]


def _orientation(image: Any) -> Any:
    """The EXIF orientation that remains after decoding, since Pillow turns a TIFF by itself."""
    with suppress(Exception):  # Viewers ignore damaged metadata too.
        return image.getexif().get(_ORIENTATION)
    return None


def _upright(pixels: Floats, orientation: Any) -> Floats:
    """Turn and mirror the stored pixels as an EXIF orientation from 1 to 8 asks."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.T
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
