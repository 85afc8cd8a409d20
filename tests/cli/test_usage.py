import os
import subprocess
import sys
from pathlib import Path

import imagecodecs
import pytest
from cli.harness import QUICK, SNIS, contents, noisy, read, refusal, snis, write, write_noisy


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("restore in.png", "--output"),
        ("restore in.png -o out.png --sigm 3", "--sigma"),
        ("restore in.png -o out.png --sigma -3", "--sigma"),
        ("restore in.png -o out.png --sigma nan", "--sigma"),
        ("restore in.png -o out.png --noise none --sigma 3", "--sigma"),
        ("restore in.png -o out.png --correlation-x a,b", "--correlation-x"),
        ("restore in.png -o out.png --jobs 0", "--jobs"),
        ("restore in.png -o out.png --shard 0/4", "1/4"),
        ("restore in.png -o out.png --shard 5/4", "1/4"),
        ("restore in.png -o out.png --skip-existing --overwrite", "--overwrite"),
        ("restore in.png -o out.png --format tif", "--format"),
        ("restore in.png -o out.doc", ".doc"),
        ("restore in.png -o out.png --report in.png", "report.html"),
        ("restore in.png -o -", "standard output"),
        ("restore in.png -o out.png --preview -", "standard output"),
        ("restore in.png -o out --format xyz", "--format xyz"),
        ("degrade in.png -o out --sigma 3 --format xyz", "--format xyz"),
        ("restore in.png -o out.jpg --dtype uint16", ".tif"),
        ("restore in.png -o out.png --uncertainty sd.png", ".tif"),
        ("restore in.png -o out.png --preview out.png", "out.png"),
        ("restore . -o out.png", "folder"),
        ("restore in.png -o in.png", "in.png"),
        ("degrade in.png -o out.png", "--sigma"),
        ("degrade in.png -o out.png --keep 0.5", "--mask-out"),
        ("degrade in.png -o out.png --keep 20 --mask-out m.png", "fraction"),
        ("index in.png -o new.h5 --clusters 0", "--clusters"),
        ("index -o in.png .", "in.png"),
        ("score in.png --reference in.png --peak 0", "--peak"),
        ("info index.h5 --picture index.h5", "index.h5"),
        ("restor", "restor"),
    ],
)
def test_a_usage_error_is_one_line_and_writes_nothing(words, named):
    write("in.png", noisy())
    before = contents(".")
    assert named in refusal(words)
    assert contents(".") == before


@pytest.mark.parametrize("words", ["info bad.h5", "restore in.png -o out/a.png --index bad.h5"])
def test_a_bad_index_is_one_line_and_debug_adds_the_traceback(words):
    write("in.png", noisy())
    Path("bad.h5").write_bytes(Path("index.h5").read_bytes()[:2000])
    assert "bad.h5" in refusal(words, status=1)
    assert not Path("out").exists()
    assert "Traceback" in snis(f"{words} --debug", status=1).err
    assert "Traceback" in snis(f"--debug {words}", status=1).err


def test_a_picture_that_is_not_read_is_named_and_skipped():
    write_noisy("in", 1)
    Path("in/notes.txt").write_text("no picture")
    Path("in/cells.czi").write_bytes(b"ZISRAWFILE" + bytes(500))
    skipped, done = snis(f"restore in -o out --json --quiet {QUICK}").records
    assert (skipped["status"], skipped["output"], skipped.keys()) == ("skipped", None, done.keys())
    assert "CZI" in skipped["warnings"][0]
    assert "1 skipped as not readable, 1 passed over" in snis(f"restore in -o again {QUICK}").err
    shards = [snis(f"restore in -o parts --json --shard {at}/2 {QUICK}").records for at in (1, 2)]
    assert sum(map(len, shards)) == 2
    os.remove("in/00.png")
    assert snis(f"restore in -o none --json {QUICK}", status=1).records == [skipped]


def test_a_document_without_pictures_is_copied_and_named():
    document = pytest.importorskip("pikepdf").new()
    document.add_blank_page()
    document.save("in.pdf")
    (line,) = snis(f"restore in.pdf -o out.pdf --json {QUICK}").records
    assert line["changed"] is False and line["warnings"][0].startswith("unchanged: ")
    assert Path("out.pdf").read_bytes() == Path("in.pdf").read_bytes()
    assert "in.pdf" in refusal(f"restore in.pdf -o out.png {QUICK}", status=1)


def test_an_empty_folder_is_an_error():
    Path("in").mkdir()
    assert "no images" in refusal(f"restore in -o out {QUICK}", status=1)


def modules_after(words):
    script = "import sys; from snis_cli.cli import main; assert not main(); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, *words.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {name.partition(".")[0] for name in done.stdout.splitlines()[-1].split()}


@pytest.mark.parametrize("words", ["--help", "restore --help"])
def test_help_imports_nothing_heavy(words):
    assert not modules_after(words) & {"numpy", "PIL", "h5py", "tqdm"}


def test_the_help_of_restore_starts_with_five_flags_and_ends_with_examples():
    sections = snis("restore --help").out.split("\n\n")
    first = next(section for section in sections if section.startswith("Most used:"))
    assert sum(line.startswith("  -") for line in first.splitlines()) == 5
    assert sections[-1].split()[:3] == ["Examples:", "snis", "restore"]


def test_the_flags_named_for_ten_bits_in_a_jpeg_keep_the_brightness():
    Path("in.avif").write_bytes(imagecodecs.avif_encode(noisy().astype("u2") * 4, 100, bitspersample=10))
    words = "restore in.avif -o out.jpg --index index.h5 --sigma 80 --effort fast"
    flags = snis(words, status=1).err.splitlines()[0].partition(", or give ")[2]
    snis(f"{words} {flags}")
    assert abs(read("out.jpg").mean() - noisy().mean()) < 5


@pytest.mark.parametrize("divisor", [1, 4])
def test_rescaling_a_photograph_of_ten_bits_keeps_its_brightness(divisor):
    deep = noisy().astype("u2") * 4 // divisor
    Path("in.avif").write_bytes(imagecodecs.avif_encode(deep, 100, bitspersample=10))
    snis(f"restore in.avif -o out.png --dtype uint8 --rescale --sigma {80 / divisor} --effort fast")
    assert read("out.png").mean() == pytest.approx(deep.mean() * 255 / 1023, rel=0.05)


def test_a_mask_that_marks_nothing_is_named():
    write("in.png", noisy())
    write("mask.png", noisy() * 0)
    (line,) = snis(f"restore in.png -o out.png --mask mask.png --json {QUICK}").records
    assert "mask.png marks nothing" in line["warnings"][0]


def test_a_mask_painted_black_on_white_is_named():
    write("in.png", noisy(shape=(32, 32)))
    mask = noisy(shape=(32, 32)) | 255
    mask[:6] = 0
    write("mask.png", mask)
    (line,) = snis(f"restore in.png -o out.png --mask mask.png --json {QUICK}").records
    assert "may be inverted" in line["warnings"][0]


def test_an_estimated_blur_is_among_the_flags_to_paste():
    write("in.png", noisy(shape=(48, 48)))
    snis("degrade in.png -o soft.png --blur 1.2 --sigma 4")
    words = "restore soft.png --index index.h5 --effort fast --json -o"
    (line,) = snis(f"{words} auto/ --blur auto").records
    assert float(line["noise_flags"].partition("--blur ")[2]) == line["plan"]["blur"]
    snis(f"{words} pasted/ {line['noise_flags']}")
    assert contents("auto") == contents("pasted")


def test_restoring_one_file_imports_only_what_it_uses():
    write("in.png", noisy())
    unused = {"scipy", "sklearn", "tqdm", "dask", "distributed", "multiprocessing", "jinja2"}
    assert not modules_after(f"restore in.png -o out.png {QUICK}") & unused


def test_the_bar_is_drawn_on_a_terminal_only():
    termios = pytest.importorskip("termios")
    write_noisy("in", 2)
    assert "%" not in snis(f"restore in -o piped {QUICK}").err
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    subprocess.run([*SNIS, *f"restore in -o out {QUICK}".split()], stderr=terminal, check=True)
    assert b"2/2 files" in os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)
