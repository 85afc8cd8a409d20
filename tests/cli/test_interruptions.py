import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from cli.harness import QUICK, SNIS, clean, contents, running, snis, wait_until, write, write_noisy

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and process groups")

BATCH = f"restore in -o out --jobs 2 {QUICK}"
FILES = 24


def results():
    return len(list(Path("out").glob("[!.]*")))


def started(words):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # Tests that run as a background job ignore Ctrl-C, and would hand that on.
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return running([*SNIS, *words.split()], start_new_session=True, preexec_fn=heeding, **pipes)


@pytest.fixture
def unbroken():
    write_noisy("in", FILES)
    snis(f"restore in -o unbroken {QUICK}")
    return contents("unbroken")


def test_a_killed_batch_resumes_to_the_same_files(unbroken):
    for count in (1, 6):
        with started(f"{BATCH} --skip-existing") as process:
            wait_until(lambda count=count: results() >= count)
            process.kill()
            process.communicate(timeout=60)  # The pipes close only when the workers have gone too.
        assert all(data == unbroken[name] for name, data in contents("out").items() if name[0] != ".")
    assert results() < FILES
    subprocess.run([*SNIS, *BATCH.split(), "--skip-existing"], check=True)
    assert contents("out") == unbroken


def test_ctrl_c_exits_130_and_leaves_only_whole_files(unbroken):
    with started(BATCH) as process:
        wait_until(results)
        os.killpg(process.pid, signal.SIGINT)
        _, messages = process.communicate(timeout=60)
    assert process.returncode == 130
    assert messages.endswith("snis: interrupted\n") and "Traceback" not in messages
    assert contents("out").items() < unbroken.items()


def test_an_index_rebuilt_during_a_batch_does_not_reach_it(unbroken):
    write("other.png", 255 - clean())
    with started(BATCH) as process:
        wait_until(results)
        os.killpg(process.pid, signal.SIGSTOP)
        snis("index other.png -o index.h5 --patch-size 4 --clusters 2")
        os.killpg(process.pid, signal.SIGCONT)
        process.communicate(timeout=60)
    assert process.returncode == 0 and contents("out") == unbroken


@pytest.mark.parametrize(
    "words",
    [
        f"restore in/00.png -o out/old.tif {QUICK}",
        f"restore in/00.png -o out/old.tif --uncertainty out/sd.tif {QUICK}",
        "index in -o out/old.h5 --patch-size 4 --clusters 2",
    ],
)
def test_a_full_disk_is_one_line_and_spares_the_earlier_file(words):
    write_noisy("in", 1)
    Path("out").mkdir()
    for name in ("old.tif", "old.h5"):
        Path("out", name).write_text("earlier")
    # A limit on the size of files makes writes fail midway, as a full disk does.
    script = (
        "import resource, sys; from snis_cli.cli import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (600, 600)); sys.exit(main())"
    )
    done = subprocess.run([sys.executable, "-Bc", script, *words.split()], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "space" in line
    assert contents("out") == {"old.h5": b"earlier", "old.tif": b"earlier"}
