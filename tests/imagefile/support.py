"""Small pictures, and the read and write that every command performs."""

from pathlib import Path

import numpy as np

from snis_cli.imagefile import open_image, write_like


def noise(*shape, dtype=np.uint8, high=None, seed=0):
    """Random samples, so that any swap of rows, channels or planes shows."""
    generator = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return generator.normal(size=shape).astype(dtype)
    limits = np.iinfo(dtype)
    return generator.integers(limits.min, high or limits.max, shape, dtype, endpoint=True)


def gradient(height=24, width=40):
    """A smooth RGB picture with no symmetry, for lossy formats."""
    rows, columns = np.mgrid[:height, :width]
    return np.dstack([20 + 8 * rows, 10 + 5 * columns, 220 - 3 * rows - 2 * columns]).astype(np.uint8)


def planes_of(path):
    with open_image(path) as image:
        planes = list(image.planes())
        assert [plane.shape for plane in planes] == image.shapes
        assert {plane.dtype for plane in planes} == {image.dtype}
    return planes


def rewrite(path: Path, name=None, change=lambda plane: plane, **options) -> Path:
    """Write `change` of each plane of `path` to a folder beside it, under a temporary name first."""
    final = path.parent / "out" / (name or path.name)
    final.parent.mkdir(exist_ok=True)
    aside = final.with_name("partial")
    with open_image(path) as image:
        planes = (change(plane.astype(np.float64)) for plane in image.planes())
        write_like(image, planes, aside, final=final, **options)
    return aside.replace(final)


def halve(plane):
    return plane // 2


def icc_profile():
    from PIL import ImageCms

    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def camera_exif(orientation=1):
    from PIL import Image

    exif = Image.Exif()
    exif.update({271: "Pinhole", 274: orientation, 34665: {34855: 800}, 34853: {1: "N"}})
    return exif.tobytes()
