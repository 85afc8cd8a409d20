import os
import subprocess
import sys
from pathlib import Path

import pytest
from cli.harness import QUICK, SNIS, contents, noisy, refusal, snis, write, write_noisy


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
        ("restore in.png -o out.pdf", ".pdf"),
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


def test_restoring_one_file_imports_only_what_it_uses():
    write("in.png", noisy())
    unused = {"scipy", "sklearn", "tqdm", "dask", "distributed", "multiprocessing"}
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
