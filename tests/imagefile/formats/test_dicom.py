"""DICOM, against pydicom."""

import imagecodecs
import numpy as np
import pydicom
import pytest
from imagefile.support import gradient, noise, planes_of, restored, write_dicom
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid

from snis_cli.errors import SnisError
from snis_cli.imagefile import NoPictureError, looks_like_image, open_image

SLICES = noise(3, 10, 12, dtype=np.uint16, high=4095)
CODERS = {
    uid.JPEGLosslessSV1: lambda pixels: imagecodecs.jpeg8_encode(
        pixels.view("u2") & 4095, lossless=True, bitspersample=12
    ),
    uid.JPEGLSLossless: lambda pixels: imagecodecs.jpegls_encode(pixels.view("u2")),
    uid.JPEG2000Lossless: lambda pixels: imagecodecs.jpeg2k_encode(
        pixels, 0, codecformat="j2k", bitspersample=12
    ),
}
PLAIN = [
    uid.ExplicitVRLittleEndian,
    uid.ImplicitVRLittleEndian,
    uid.DeflatedExplicitVRLittleEndian,
    uid.RLELossless,
]


@pytest.mark.parametrize("stored", [SLICES, np.int16(SLICES) - 2048], ids=["unsigned", "signed"])
@pytest.mark.parametrize("syntax", [*PLAIN, *CODERS], ids=lambda syntax: syntax.keyword)
def test_stored_units_and_rescale_are_kept(tmp_path, syntax, stored):
    frames = list(map(CODERS[syntax], stored)) if syntax in CODERS else None
    units = {"RescaleSlope": 2, "RescaleIntercept": -1024, "WindowCenter": 40, "BitsStored": 12}
    path = write_dicom(tmp_path / "a.dcm", stored, syntax, frames, **units, LargestImagePixelValue=2047)
    assert_array_equal(planes_of(path), stored, strict=True)
    result = pydicom.dcmread(restored(path, change=lambda plane: plane * 1.5 // 1)[0])
    limits = (-2048, 2047) if stored.min() < 0 else (0, 4095)
    assert_array_equal(result.pixel_array, np.clip(stored * 1.5 // 1, *limits))
    assert {key: result.get(key) for key in units} == units and result.PatientName == "Doe^Jo"
    assert (
        list(result.ImageType) == ["DERIVED", "PRIMARY", "AXIAL"] and "LargestImagePixelValue" not in result
    )


def test_the_frames_of_an_enhanced_image_are_marked_derived_too(tmp_path):
    group, kind = pydicom.Dataset(), pydicom.Dataset()
    kind.FrameType, group.CTImageFrameTypeSequence = ["ORIGINAL", "PRIMARY", "AXIAL", "NONE"], [kind]
    path = write_dicom(tmp_path / "a.dcm", SLICES, SharedFunctionalGroupsSequence=[group])
    (group,) = pydicom.dcmread(restored(path)[0]).SharedFunctionalGroupsSequence
    assert list(group.CTImageFrameTypeSequence[0].FrameType) == ["DERIVED", "PRIMARY", "AXIAL", "NONE"]


def test_new_uids_agree_across_a_series_and_across_runs(tmp_path):
    paths = [write_dicom(tmp_path / f"{n}.dcm", SLICES[0], SOPInstanceUID=f"1.2.{n}") for n in (1, 2)]
    paths.append(write_dicom(tmp_path / "other.dcm", SLICES[0], SeriesInstanceUID="1.9"))
    first, second, other, again = (pydicom.dcmread(restored(path)[0]) for path in (*paths, paths[0]))
    otherwise = pydicom.dcmread(restored(paths[0], change=lambda plane: plane // 3)[0])
    assert first.SeriesInstanceUID == second.SeriesInstanceUID not in ("1.2.3", other.SeriesInstanceUID)
    assert again.SOPInstanceUID == first.SOPInstanceUID == first.file_meta.MediaStorageSOPInstanceUID
    assert first.SOPInstanceUID not in ("1.2.1", second.SOPInstanceUID, otherwise.SOPInstanceUID)
    assert first.SOPInstanceUID.is_valid and first.SourceImageSequence[0].ReferencedSOPInstanceUID == "1.2.1"


def test_padding_is_unchanged_and_nothing_else_becomes_padding(tmp_path):
    stored = np.int16([[-2000, -1995, -1000, 50]] * 3)
    path = write_dicom(tmp_path / "a.dcm", stored, PixelPaddingValue=-2000, PixelPaddingRangeLimit=-1990)
    with open_image(path) as image:
        assert (image.nodata, next(image.planes())[0].tolist()) == (-2000, [-2000, -2000, -1000, 50])
    result, _ = restored(path, change=lambda plane: 2 * plane)
    assert pydicom.dcmread(result).pixel_array[0].tolist() == [-2000, -1995, -1989, 100]


def test_colour_jpeg_becomes_rgb_and_is_still_marked_lossy(tmp_path):
    frames = [imagecodecs.jpeg8_encode(gradient(), 98, subsampling="422")]
    path = write_dicom(
        tmp_path / "a.dcm", gradient(), uid.JPEGBaseline8Bit, frames, PhotometricInterpretation="YBR_FULL_422"
    )
    result = pydicom.dcmread(restored(path)[0])
    assert (result.PhotometricInterpretation, result.LossyImageCompression) == ("RGB", "01")
    assert_allclose(np.int32(result.pixel_array), gradient() // 2, atol=3)


def test_the_picture_keeps_its_place_in_the_patient(tmp_path):
    place = {
        "PixelSpacing": [0.5, 0.8],
        "ImagePositionPatient": [10, 20, 30],
        "ImageOrientationPatient": [0, 1, 0, 0, 0, -1],
    }
    result = pydicom.dcmread(restored(write_dicom(tmp_path / "a.dcm", SLICES[0], **place), up=2)[0])
    assert (result.pixel_array.shape, result.PixelSpacing) == ((20, 24), [0.25, 0.4])
    assert_allclose(np.float64(result.ImagePositionPatient), [10, 20 - 0.8 / 4, 30 + 0.5 / 4])


@pytest.mark.parametrize(
    ("attributes", "options", "message"),
    [
        ({}, {"white": 65535}, "stored units"),
        ({}, {"dtype": np.dtype("float32")}, "stored units"),
        ({"ShutterShape": "CIRCULAR"}, {"up": 2}, "ShutterShape cannot follow"),
        ({"SOPClassUID": uid.SegmentationStorage}, {}, "ids, not intensities"),
    ],
)
def test_what_would_become_false_is_refused(tmp_path, attributes, options, message):
    with pytest.raises(SnisError, match=message):
        restored(write_dicom(tmp_path / "a.dcm", SLICES[0], **attributes), **options)


def test_reports_and_directories_are_no_pictures(tmp_path):
    for name, kind in (("report", uid.BasicTextSRStorage), ("DICOMDIR", uid.MediaStorageDirectoryStorage)):
        header = pydicom.Dataset()
        header.SOPClassUID, header.SOPInstanceUID = kind, "1.2"
        header.save_as(tmp_path / name, implicit_vr=True, little_endian=True, enforce_file_format=True)
    assert not looks_like_image(tmp_path / "DICOMDIR")
    with pytest.raises(NoPictureError, match="Basic Text SR"):
        open_image(tmp_path / "report")


def test_one_with_no_extension_whose_preamble_starts_as_a_tiff_is_read(tmp_path):
    whole = write_dicom(tmp_path / "a.dcm", SLICES[0]).read_bytes()
    (tmp_path / "IM0001").write_bytes(b"II*\0" + whole[4:])
    assert_array_equal(planes_of(tmp_path / "IM0001")[0], SLICES[0])
