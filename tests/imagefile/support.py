"""Small pictures, and the read and write that every command performs."""

from pathlib import Path

import numpy as np

from snis_cli.atomic import written_aside
from snis_cli.imagefile import open_image, write_like
from snis_cli.imagefile.writing import Copy, write
from snis_cli.imagefile.zoom import Zoom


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
    with open_image(path) as image, written_aside(final) as aside:
        planes = (change(plane.astype(np.float64)) for plane in image.planes())
        write_like(image, planes, aside, final=final, **options)
    return final


def restored(path: Path, name=None, change=lambda plane: plane // 2, *, up=1, **options):
    """As `snis restore` writes it. Gives the output and the warnings, as one text."""
    final = path.parent / "out" / (name or path.name)
    final.parent.mkdir(exist_ok=True)
    with open_image(path) as image, written_aside(final) as aside:
        copy = Copy(image, final, zoom=Zoom(up), **options)
        planes = (change(plane.astype(np.float64)).repeat(up, 0).repeat(up, 1) for plane in image.planes())
        write(copy.output(planes), aside)
    assert not any("\n" in line for line in copy.warnings)
    return final, "\n".join(copy.warnings)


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


def write_ome_zarr(path, array, axes, *, version="0.5", levels=2, **options):
    """An image as the OME-Zarr specification lays it out, with pixels 0.5 wide and sides that halve."""
    import zarr

    kinds = {"t": "time", "c": "channel"}
    scales = [[2.0] * (len(axes) - 2) + [0.5 * 2**level] * 2 for level in range(levels)]
    multiscale = {
        "axes": [{"name": name, "type": kinds.get(name, "space")} for name in axes],
        "datasets": [
            {"path": f"s{level}", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
            for level, scale in enumerate(scales)
        ],
    }
    attributes = {"multiscales": [multiscale | {"version": version}]}
    if version == "0.5":
        attributes = {"ome": {"version": version, "multiscales": [multiscale]}}
        options["dimension_names"] = list(axes)
    else:
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    group = zarr.create_group(str(path), zarr_format=3 if version == "0.5" else 2, attributes=attributes)
    for level in range(levels):
        group.create_array(f"s{level}", data=array[..., :: 2**level, :: 2**level], **options)
    return group


def write_dicom(path, pixels, syntax=None, frames=None, **attributes):
    """A CT slice, or several. `frames` are `pixels` as another library has coded them in `syntax`."""
    from pydicom import Dataset, encaps, uid

    header, bits = Dataset(), attributes.pop("BitsStored", 8 * pixels.itemsize)
    header.SOPClassUID, header.SeriesInstanceUID, header.PatientName = uid.CTImageStorage, "1.2.3", "Doe^Jo"
    header.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
    header.set_pixel_data(pixels, "RGB" if pixels.shape[-1] == 3 else "MONOCHROME2", bits)
    if frames:
        header.file_meta.TransferSyntaxUID, header.PixelData = (
            syntax,
            encaps.encapsulate(list(map(bytes, frames))),
        )
        header["PixelData"].VR, header["PixelData"].is_undefined_length = "OB", True
    elif syntax and syntax.is_compressed:
        header.compress(syntax)
    elif syntax:
        header.file_meta.TransferSyntaxUID = syntax
    header.update({"SOPInstanceUID": "1.2.3.4", **attributes})
    header.save_as(path, enforce_file_format=True)
    return path


def write_heic(path, pixels, bits=8, **options):
    """Without loss, unless `options` say otherwise."""
    import pillow_heif

    mode = {1: "L", 3: "RGB", 4: "RGBA"}[np.atleast_3d(pixels).shape[2]] + f";{bits}" * (bits > 8)
    lossless = {"quality": -1, "chroma": 444, "matrix_coefficients": 0 if pixels.ndim == 3 else 6}
    options = options if "quality" in options else lossless | options
    pillow_heif.encode(mode, pixels.shape[1::-1], pixels.tobytes(), path, bit_depth=bits, **options)
    return path


def read_heic(path):
    import pillow_heif

    return pillow_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
