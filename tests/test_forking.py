"""Forked work gives what `map` gives, reports faults, and leaves no process behind."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

PRELUDE = """
import os, threading, time
import numpy as np
from snis_cli import Noise, SnisError, restore
from snis_cli.forking import can_fork, forked_map

def no_children():
    try:
        os.wait()
    except ChildProcessError:
        return True
"""


def run(script):
    """In a process of its own, since the test runner may have threads."""
    return subprocess.run(
        [sys.executable, "-c", PRELUDE + script], check=True, capture_output=True, text=True, timeout=120
    ).stdout.strip()


def test_results_come_in_order_from_several_processes():
    script = """
found = list(forked_map(lambda n: (time.sleep(0.02 * (n % 5 == 0)), n * n, os.getpid()), range(30), 3))
print([square for _, square, _ in found], len({pid for _, _, pid in found} - {os.getpid()}), no_children())
"""
    assert run(script) == f"{[n * n for n in range(30)]} 3 True"


@pytest.mark.parametrize(
    ("work", "error"), [("1 // (n - 4)", "ZeroDivisionError"), ("n == 4 and os._exit(1)", "SnisError")]
)
def test_a_fault_or_a_death_reaches_the_caller(work, error):
    script = f"""
try:
    list(forked_map(lambda n: {work}, range(9), 2))
except Exception as error:
    print(type(error).__name__, no_children())
"""
    assert run(script) == f"{error} True"


def test_forks_threads_and_one_job_give_the_same_pixels():
    script = """
image = np.random.default_rng(0).normal(np.add.outer(np.arange(230), np.arange(230)) % 90, 10)
def restored(jobs):
    return restore(image, None, Noise(sigma=10, peak=255), jobs=jobs).image
forkable, alone, forked = can_fork(), restored(1), restored(2)
threading.Thread(target=threading.Event().wait, daemon=True).start()
print(forkable, can_fork(), np.array_equal(alone, forked), np.array_equal(alone, restored(2)))
"""
    assert run(script) == "True False True True"
