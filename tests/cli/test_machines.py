"""The command under other people's shells, schedulers and limits."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from cli.harness import QUICK, SNIS, contents, running, snis, wait_until, write_noisy

from snis_cli.native import library

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and descriptors")

BATCH = f"restore in -o out --json {QUICK}"
# Each file stops while it is written aside, until a signal comes.
STUCK = """
import os, signal, sys, time
from snis_cli import atomic, cli
for number in signal.SIGTERM, signal.SIGHUP:
    signal.signal(number, signal.SIG_DFL)
def stick(path):
    open(f"stuck-{os.getpid()}", "w").close()
    time.sleep(120)
atomic._sync = stick
sys.exit(cli.main())
"""


def after(setting, words, **options):
    """Run the command in a process that has first done `setting`."""
    script = f"import os, resource, sys; {setting}; os.execv(sys.executable, sys.argv[1:])"
    return subprocess.run([sys.executable, "-c", script, *SNIS, *words.split()], text=True, **options)


@pytest.fixture
def unbroken():
    write_noisy("in", 6)
    snis(f"restore in -o unbroken {QUICK}")
    return contents("unbroken")


@pytest.mark.parametrize("closed", [(1,), (2,), (0, 1, 2)])
def test_a_batch_runs_with_closed_streams(unbroken, closed):
    done = after(f"list(map(os.close, {closed}))", BATCH, capture_output=True)
    assert done.returncode == 0 and contents("out") == unbroken
    assert len(done.stdout.splitlines()) == (0 if 1 in closed else 6)
    assert ("6 files restored" in done.stderr) == (2 not in closed)


@pytest.mark.parametrize("both", [False, True])
def test_a_batch_finishes_when_its_reader_has_gone(unbroken, both):
    reader, writer = os.pipe()
    os.close(reader)
    done = after("pass", BATCH, stdout=writer, stderr=writer if both else subprocess.PIPE)
    os.close(writer)
    assert done.returncode == 0 and contents("out") == unbroken
    assert both or done.stderr.startswith("snis: 6 files restored")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_report_that_a_full_disk_loses_is_an_error():
    with open("/dev/full", "w") as full:
        done = after("pass", "info index.h5", stdout=full, stderr=subprocess.PIPE)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "space" in line


@pytest.mark.parametrize(
    ("files", "send", "name"),
    [(1, os.kill, "SIGTERM"), (3, os.kill, "SIGTERM"), (3, os.killpg, "SIGTERM"), (3, os.killpg, "SIGHUP")],
)
def test_termination_acts_as_ctrl_c(files, send, name):
    write_noisy("in", files)
    command = [sys.executable, "-c", STUCK, *f"restore in -o out --jobs 2 {QUICK}".split()]
    with running(command, start_new_session=True, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: len(list(Path().glob("stuck-*"))) == min(files, 2))
        assert len(contents("out")) == min(files, 2)
        send(process.pid, getattr(signal, name))
        _, messages = process.communicate(timeout=60)  # The pipe closes only when the workers have gone too.
    assert process.returncode == 128 + getattr(signal, name)
    assert messages.strip() == "snis: interrupted" and not contents("out")


def test_a_second_signal_spares_the_cleaning_up_and_an_ignored_one_stays_ignored():
    from snis_cli.cli.process import Interruption

    before = signal.signal(signal.SIGHUP, signal.SIG_IGN), signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with Interruption() as interruption:
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGTERM)
                time.sleep(60)
            signal.raise_signal(signal.SIGTERM)
        assert interruption.status == 143 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        list(map(signal.signal, (signal.SIGHUP, signal.SIGTERM), before))


def test_too_few_descriptors_are_blamed_on_jobs_and_the_default_fits_them():
    write_noisy("in", 12)
    limit = "resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))"
    done = after(limit, f"restore in -o out --jobs 12 --quiet {QUICK}", capture_output=True)
    assert done.returncode == 1 and done.stderr
    assert all("--jobs" in line and "ulimit -n" in line for line in done.stderr.splitlines())
    assert after(limit, f"restore in -o default {QUICK}").returncode == 0


def test_restoring_without_the_library_says_so_once(monkeypatch):
    write_noisy("in", 2)
    assert "slower" not in snis(f"restore in -o quick {QUICK}").err
    monkeypatch.setattr(library, "runnable", dict)
    (line,) = (line for line in snis(f"restore in -o slow {QUICK}").err.splitlines() if "slower" in line)
    assert "snis_cli.native.build" in line


def test_info_names_the_vectors_in_use(monkeypatch):
    monkeypatch.setattr(library, "runnable", lambda: {"baseline": "library", "avx2": "library"})
    ran = snis("info index.h5")
    assert "avx2, 256-bit vectors" in ran.out and not ran.err
    monkeypatch.setattr(library, "runnable", dict)
    ran = snis("info index.h5 --json")
    assert (ran.records[0]["native"], ran.records[0]["vector_bits"]) == ("numpy", None)
    assert "snis_cli.native.build" in ran.err


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("res", "restore"),
        ("score --data", "--data-range"),
        ("restore --effort b", "best"),
        ("restore a.png --config absent.toml -o o", "file"),
        ("restore --config bad.toml --sigm", "--sigma"),
    ],
)
def test_completion_answers_each_shell(shell, typed, offered, monkeypatch, capfd):
    from snis_cli.cli import main

    Path("bad.toml").write_text("[[")
    words = ["snis", *typed.split()]
    monkeypatch.setenv("_SNIS_COMPLETE", f"{shell}_complete")
    monkeypatch.setenv("COMP_WORDS", " ".join(words))
    monkeypatch.setenv("COMP_CWORD", words[-1] if shell == "fish" else str(len(words) - 1))
    with pytest.raises(SystemExit, match="0"):
        main([])
    out, err = capfd.readouterr()
    assert offered in out.replace(",", " ").split() and not err
