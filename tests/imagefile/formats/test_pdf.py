"""PDF, judged by what pdfium renders."""

import base64
import io
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pikepdf
import pypdfium2
import pytest
from imagefile.support import gradient, icc_profile, noise, planes_of, restored
from numpy.testing import assert_allclose, assert_array_equal
from pikepdf import Dictionary, Name
from PIL import Image

from snis_cli.errors import SnisError
from snis_cli.imagefile import NoPictureError, open_image

COLOUR = gradient(24, 40)
GREY = COLOUR[..., 1].copy()
BITS = noise(24, 40) > 127
FULL = b"40 0 0 24 0 0 cm"
TEXT = b"BT 3 Tr /F 9 Tf 2 2 Td (ocr) Tj ET "


def coded(pixels, kind, mode=None, **options):
    image = Image.fromarray(pixels)
    image.convert(mode or image.mode).save(content := io.BytesIO(), kind, **options)
    if kind == "TIFF":
        tags = Image.open(content).tag_v2
        return content.getvalue()[tags[273][0] :][: tags[279][0]]
    return content.getvalue()


def image_of(pdf, content=None, **entries):
    usual = {"Width": 40, "Height": 24, "BitsPerComponent": 8, "ColorSpace": Name.DeviceGray}
    entries = {key: value for key, value in (usual | entries).items() if value is not None}
    return pdf.make_stream(content or GREY.tobytes(), Type=Name.XObject, Subtype=Name.Image, **entries)


def add_page(pdf, content=FULL + b" /A Do", size=(40, 24), **objects):
    page = pdf.add_blank_page(page_size=size)
    font = Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name.Helvetica)
    page.Resources = Dictionary(XObject=Dictionary(**objects), Font=Dictionary(F=font))
    page.Contents = pdf.make_stream(TEXT + content)
    return page


def saved(pdf, path, **options):
    pdf.save(path, compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none, **options)
    return path


def rendered(path):
    with pikepdf.open(path) as pdf:
        assert pdf.check_pdf_syntax() == []
    document = pypdfium2.PdfDocument(path)
    return [np.int32(page.render(scale=1).to_pil().convert("RGB")) for page in document]


def fax(**options):
    return {
        "Filter": Name.CCITTFaxDecode,
        "BitsPerComponent": 1,
        "DecodeParms": Dictionary(Columns=40, **options),
    }


RGB, JPEG = {"ColorSpace": Name.DeviceRGB}, {"Filter": Name.DCTDecode}
PALETTE = noise(16, 3).tobytes()
KINDS = {
    "Flate": lambda pdf: image_of(pdf, zlib.compress(COLOUR.tobytes()), Filter=Name.FlateDecode, **RGB),
    "16 bits": lambda pdf: image_of(
        pdf, (COLOUR * np.uint16(257)).astype(">u2").tobytes(), BitsPerComponent=16, **RGB
    ),
    "2 bits": lambda pdf: image_of(pdf, noise(24, 10).tobytes(), BitsPerComponent=2),
    "Decode": lambda pdf: image_of(pdf, COLOUR.tobytes(), Decode=[1, 0, 0, 1, 0.2, 0.6], **RGB),
    "JPEG": lambda pdf: image_of(pdf, coded(COLOUR, "JPEG", quality=97, subsampling=0), **JPEG, **RGB),
    "inverted JPEG as text": lambda pdf: image_of(
        pdf,
        base64.a85encode(coded(GREY, "JPEG", quality=97)) + b"~>",
        Filter=[Name.ASCII85Decode, Name.DCTDecode],
        Decode=[1, 0],
    ),
    "JPEG 2000": lambda pdf: image_of(
        pdf, coded(COLOUR, "JPEG2000"), Filter=Name.JPXDecode, ColorSpace=None, BitsPerComponent=None
    ),
    "ICC": lambda pdf: image_of(
        pdf, COLOUR.tobytes(), ColorSpace=[Name.ICCBased, pdf.make_stream(icc_profile(), N=3)]
    ),
    "indexed": lambda pdf: image_of(
        pdf,
        noise(24, 20).tobytes(),
        BitsPerComponent=4,
        ColorSpace=[Name.Indexed, Name.DeviceRGB, 15, PALETTE],
    ),
}
ONE_BIT = {
    "Group 4": lambda pdf: image_of(pdf, coded(BITS, "TIFF", compression="group4"), **fax(K=-1)),
    "black is 1": lambda pdf: image_of(
        pdf, coded(BITS, "TIFF", compression="group4"), **fax(K=-1, BlackIs1=True)
    ),
    "Group 3": lambda pdf: image_of(
        pdf, coded(BITS, "TIFF", compression="group3"), Decode=[1, 0], **fax(EndOfLine=True)
    ),
    "stencil": lambda pdf: image_of(
        pdf,
        np.packbits(BITS).tobytes(),
        ImageMask=True,
        Decode=[1, 0],
        ColorSpace=None,
        BitsPerComponent=None,
    ),
    "two colours": lambda pdf: image_of(
        pdf,
        np.packbits(BITS).tobytes(),
        BitsPerComponent=1,
        ColorSpace=[Name.Indexed, Name.DeviceRGB, 1, b"\xff" * 3 + bytes(3)],
    ),
}


def document(path, make=image_of, **options):
    with pikepdf.new() as pdf:
        add_page(pdf, A=make(pdf))
        return saved(pdf, path, **options)


def streams_of(path):
    with pikepdf.open(path) as pdf:
        images = (each for each in pdf.objects if isinstance(each, pikepdf.Stream) and "/Width" in each)
        return [(str(each.get("/Filter")), each.read_raw_bytes()) for each in images]


@pytest.mark.parametrize("kind", KINDS)
def test_an_image_is_read_and_written_as_it_is_displayed(tmp_path, kind):
    (shown,), (plane,) = rendered(path := document(tmp_path / "a.pdf", KINDS[kind])), planes_of(path)
    assert_allclose(np.atleast_3d(plane) / (257 if kind == "16 bits" else 1) + 0 * shown, shown, atol=2)
    result, warnings = restored(path)
    assert_allclose(rendered(result)[0], shown // 2, atol=6 if "JPEG" in kind else 2)
    ((coding, _),) = streams_of(result)
    assert coding == ("/JPXDecode" if "2000" in kind else "/DCTDecode" if "JPEG" in kind else "/FlateDecode")
    assert (b"/ICCBased" in result.read_bytes()) == (kind == "ICC")
    assert warnings == "" or "JPEG" in kind


@pytest.mark.parametrize("kind", ONE_BIT)
def test_one_bit_stays_one_bit(tmp_path, kind):
    (shown,) = rendered(path := document(tmp_path / "a.pdf", ONE_BIT[kind]))
    assert_array_equal(planes_of(path), [shown[..., 0]])
    result, _ = restored(path, change=lambda plane: plane[::-1] * 0.8 + 20)
    assert_array_equal(rendered(result)[0], shown[::-1])
    assert [coding for coding, _ in streams_of(result)] == ["/CCITTFaxDecode"]


@pytest.mark.parametrize("jpeg", [False, True])
def test_inks_stay_inks(tmp_path, jpeg):
    inks = np.asarray(Image.fromarray(COLOUR).convert("CMYK"))
    content, entries = (
        (coded(COLOUR, "JPEG", "CMYK", quality=97), JPEG | {"Decode": [1, 0] * 4})
        if jpeg
        else (inks.tobytes(), {})
    )
    path = document(
        tmp_path / "a.pdf", lambda pdf: image_of(pdf, content, ColorSpace=Name.DeviceCMYK, **entries)
    )
    assert_allclose(np.int32(planes_of(path)), [COLOUR], atol=3)
    assert_allclose(
        rendered(restored(path, change=lambda plane: plane[::-1])[0])[0], rendered(path)[0][::-1], atol=6
    )


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
@pytest.mark.parametrize("placing", [FULL, b"40 0 0 -24 0 24 cm", b"0 40 24 0 0 0 cm", b"0 40 -24 0 24 0 cm"])
def test_planes_are_upright_as_on_the_screen(tmp_path, rotation, placing):
    with pikepdf.new() as pdf:
        add_page(
            pdf,
            placing + b" /A Do",
            (24, 40) if placing.startswith(b"0") else (40, 24),
            A=KINDS["Flate"](pdf),
        ).Rotate = rotation
        path = saved(pdf, tmp_path / "a.pdf")
    assert_array_equal(planes_of(path), rendered(path))
    assert_array_equal(rendered(restored(path)[0])[0], rendered(path)[0] // 2)


@pytest.mark.parametrize(
    "options", [{}, {"object_stream_mode": pikepdf.ObjectStreamMode.generate, "linearize": True}]
)
def test_a_shared_image_and_one_in_a_form_are_restored_once_and_the_rest_is_kept(tmp_path, options):
    with pikepdf.new() as pdf:
        shared, inner = image_of(pdf), Dictionary(XObject=Dictionary(B=KINDS["Flate"](pdf)))
        form = pdf.make_stream(
            b"/B Do", Subtype=Name.Form, BBox=[0, 0, 1, 1], Matrix=[40, 0, 0, 24, 0, 0], Resources=inner
        )
        add_page(pdf, A=shared).CropBox = [0, 0, 30, 24]
        add_page(pdf, A=shared).Annots = [Dictionary(Subtype=Name.Link, Rect=[0, 0, 0, 0], Contents="note")]
        add_page(pdf, b"/A Do", A=form)
        with pdf.open_outline() as outline, pdf.open_metadata() as metadata:
            outline.root.append(pikepdf.OutlineItem("Chapter", 2))
            metadata["dc:title"] = "Book"
        path = saved(pdf, tmp_path / "a.pdf", **options)
    with open_image(path) as image:
        assert (image.shapes, image.axes()) == ([(24, 40), (24, 40, 3)], "P")
    result, warnings = restored(path)
    for after, before in zip(rendered(result), rendered(path), strict=True):
        assert_array_equal(after, before // 2)
    assert (len(streams_of(result)), warnings) == (2, "")
    assert pypdfium2.PdfDocument(result)[0].get_textpage().get_text_range() == "ocr"
    with pikepdf.open(result) as after, pikepdf.open(path) as before:
        assert after.open_outline().root[0].destination[0] == after.pages[2].obj
        assert (after.pages[1].Annots[0].Contents, after.docinfo.Title) == ("note", "Book")
        assert after.Root.Metadata.read_bytes() == before.Root.Metadata.read_bytes()


def test_what_cannot_be_restored_is_left_byte_for_byte_and_named(tmp_path):
    with pikepdf.new() as pdf:
        add_page(pdf, A=KINDS["Flate"](pdf))
        add_page(pdf, b"")
        add_page(pdf, A=image_of(pdf, b"opaque", Filter=Name.JBIG2Decode, BitsPerComponent=1))
        add_page(pdf, FULL + b" /A Do /B Do", A=KINDS["JPEG"](pdf), B=ONE_BIT["stencil"](pdf))
        add_page(pdf, A=image_of(pdf, Mask=ONE_BIT["stencil"](pdf)))
        path = saved(pdf, tmp_path / "a.pdf")
        del pdf.pages[0]
        nothing = saved(pdf, tmp_path / "nothing.pdf")
    result, warnings = restored(path)
    assert streams_of(result)[1:] == streams_of(path)[1:] and streams_of(result)[0] != streams_of(path)[0]
    assert all(
        text in warnings
        for text in ("page 2: no scanned", "page 3: an image in JBIG2", "pages 4-5: a scan in layers")
    )
    with pytest.raises(NoPictureError, match="page 2: an image in JBIG2"):
        open_image(nothing)


def test_a_warning_names_the_page_and_not_the_count_of_scans(tmp_path):
    with pikepdf.new() as pdf:
        add_page(pdf, b"")
        add_page(pdf, A=image_of(pdf))
        add_page(pdf, A=image_of(pdf))
        with open_image(saved(pdf, tmp_path / "a.pdf")) as image:
            assert [image.name_of(plane) for plane in (0, 1)] == ["page 2", "page 3"]


def test_a_logo_over_the_scan_is_left_and_an_unchanged_jpeg_is_not_coded_again(tmp_path):
    with pikepdf.new() as pdf:
        add_page(pdf, FULL + b" /A Do .2 0 0 .2 0 0 cm /B Do", A=KINDS["JPEG"](pdf), B=image_of(pdf))
        path = saved(pdf, tmp_path / "a.pdf")
    result, warnings = restored(path, change=lambda plane: plane)
    assert (len(planes_of(path)), streams_of(result)) == (1, streams_of(path)) and "small image" in warnings


@pytest.mark.parametrize("user", ["", "secret"])
def test_an_encrypted_file_is_refused(tmp_path, user):
    with pikepdf.open(document(tmp_path / "plain.pdf")) as pdf:
        pdf.save(path := tmp_path / "a.pdf", encryption=pikepdf.Encryption(owner="owner", user=user))
    with pytest.raises(SnisError, match="is encrypted"):
        open_image(path)


def test_a_signature_is_not_broken(tmp_path):
    with pikepdf.open(document(tmp_path / "plain.pdf")) as pdf:
        signature = Dictionary(FT=Name.Sig, V=Dictionary(ByteRange=[0, 1, 2, 3]))
        pdf.Root.AcroForm = Dictionary(Fields=[Dictionary(Kids=[signature])])
        path = saved(pdf, tmp_path / "a.pdf")
    with pytest.raises(SnisError, match="is signed"):
        restored(path)
    assert_array_equal(Image.open(restored(path, "a.png")[0]), GREY // 2)


@pytest.mark.parametrize(
    "fault",
    [lambda content: b"junk\n" + content, lambda content: content.replace(b"startxref\n", b"startxref\n1")],
)
def test_a_file_that_viewers_repair_is_restored(tmp_path, fault):
    (path := document(tmp_path / "a.pdf")).write_bytes(fault(path.read_bytes()))
    result, warnings = restored(path)
    assert_array_equal(rendered(result)[0][..., 0], GREY // 2)
    assert ("rebuilt" in warnings) == path.read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("kind", ["JPEG", "JPEG2000"])
def test_a_lossy_scan_does_not_grow(tmp_path, kind):
    page = np.asarray(Image.fromarray(noise(30, 30, 3)).resize((160, 160), Image.BICUBIC))
    options = {"quality": 70} if kind == "JPEG" else {"quality_layers": [20]}
    entries = RGB | {
        "Width": 160,
        "Height": 160,
        "Filter": Name.DCTDecode if kind == "JPEG" else Name.JPXDecode,
    }
    path = document(tmp_path / "a.pdf", lambda pdf: image_of(pdf, coded(page, kind, **options), **entries))
    result, _ = restored(path, change=lambda plane: 0.9 * plane)
    ((_, before),), ((_, after),) = streams_of(path), streams_of(result)
    assert len(after) < 1.2 * len(before) and np.std(planes_of(result)[0] - 0.9 * planes_of(path)[0]) < 9
    if kind == "JPEG":
        assert Image.open(io.BytesIO(after)).quantization == Image.open(io.BytesIO(before)).quantization


def test_flags_choose_the_coding_and_pages_keep_their_size(tmp_path):
    path = document(tmp_path / "a.pdf", KINDS["ICC"])
    for options, coding in (
        ({"bilevel": True}, "/CCITTFaxDecode"),
        ({"quality": 80}, "/DCTDecode"),
        ({"up": 2}, "/FlateDecode"),
    ):
        result, _ = restored(path, **options)
        assert (streams_of(result)[0][0], rendered(result)[0].shape) == (coding, (24, 40, 3))
    assert planes_of(result)[0].shape == (48, 80, 3)


def test_scans_become_a_new_document(tmp_path):
    pages = [Image.fromarray(each) for each in (COLOUR, GREY.T, BITS)]
    pages[0].save(path := tmp_path / "a.tif", save_all=True, append_images=pages[1:], dpi=(72, 72))
    result, _ = restored(path, "a.pdf", lambda plane: 255 - plane)
    for shown, page in zip(rendered(result), pages, strict=True):
        assert_array_equal(shown, 255 - np.asarray(page.convert("RGB")))


def test_a_jpeg_brings_its_tables_into_a_new_document(tmp_path):
    Image.fromarray(COLOUR).save(path := tmp_path / "a.jpg")
    ((_, content),) = streams_of(restored(path, "a.pdf")[0])
    assert Image.open(io.BytesIO(content)).quantization == Image.open(path).quantization


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_many_pages_take_the_memory_of_few(tmp_path):
    script = """
import sys, pathlib, re
from snis_cli.imagefile import open_image, write_like
for path in map(pathlib.Path, sys.argv[1:]):
    with open_image(path) as image:
        write_like(image, (~plane for plane in image.planes()), path.with_stem("out"), final=path)
    print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""
    content, paths = imagecodecs.zlib_encode(noise(400, 500), 1), []
    for count in (5, 100):
        with pikepdf.new() as pdf:
            for _ in range(count):
                add_page(pdf, A=image_of(pdf, content, Width=500, Height=400, Filter=Name.FlateDecode))
            paths.append(saved(pdf, tmp_path / f"{count}.pdf"))
    few, many = map(int, subprocess.check_output([sys.executable, "-c", script, *paths]).split())
    assert (many - few) * 1024 < 0.25 * paths[1].stat().st_size
