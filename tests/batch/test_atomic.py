import os
import subprocess
import sys
from pathlib import Path

import pytest

from snis_cli.atomic import clear_leftovers, written_aside
from snis_cli.errors import SnisError


def test_an_interrupted_write_leaves_the_earlier_file_and_nothing_else():
    Path("a").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), written_aside(Path("a")) as aside:
        aside.write_text("half")
        raise KeyboardInterrupt
    assert os.listdir() == ["a"] and Path("a").read_text() == "earlier"


def test_a_link_is_written_through_and_permissions_are_kept():
    Path("real").touch(0o640)
    os.symlink("real", "link")
    with written_aside(Path("link")) as aside:
        aside.write_text("new")
    assert Path("link").is_symlink() and Path("real").read_text() == "new"
    assert Path("real").stat().st_mode & 0o777 == 0o640


def test_a_special_file_is_not_replaced():
    os.mkfifo("pipe")
    with pytest.raises(SnisError, match="ordinary"), written_aside(Path("pipe")):
        pass
    assert Path("pipe").is_fifo()


def test_a_partial_file_is_cleared_only_once_its_writer_is_dead():
    script = (
        "from pathlib import Path; from snis_cli.atomic import written_aside\n"
        "with written_aside(Path('a')) as aside: aside.touch(); print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        clear_leftovers(Path())
        assert len(os.listdir()) == 1
        writer.kill()
        writer.wait()
    with written_aside(Path("b")) as aside:
        aside.touch()
    assert os.listdir() == ["b"]


def test_another_machines_partial_file_is_cleared_only_when_old():
    for name in (".snis-0123abcd-999999999-aa.partial", ".snis-0123abcd-999999999-bb.partial", "own.partial"):
        Path(name).touch()
        if "aa" not in name:
            os.utime(name, (0, 0))
    clear_leftovers(Path())
    assert sorted(os.listdir()) == [".snis-0123abcd-999999999-aa.partial", "own.partial"]


@pytest.mark.parametrize("name", ["a", "a.zarr"])
def test_what_replaces_something_private_is_private_from_the_start(name):
    if name == "a":
        Path(name).touch(0o600)
    else:
        Path(name).mkdir(0o700)
    with written_aside(Path(name)) as aside:
        assert aside.stat().st_mode & 0o077 == 0
    assert Path(name).stat().st_mode & 0o077 == 0


def store(folder, content):
    folder.mkdir(exist_ok=True)
    (folder / "zarr.json").touch()
    (folder / content).touch()


def test_a_store_is_replaced_whole_and_no_other_folder_ever():
    store(Path("a.zarr"), "old")
    with pytest.raises(KeyboardInterrupt), written_aside(Path("a.zarr")) as aside:
        store(aside, "half")
        raise KeyboardInterrupt
    assert os.listdir() == ["a.zarr"] and Path("a.zarr/old").exists()
    with written_aside(Path("a.zarr")) as aside:
        store(aside, "new")
    assert os.listdir() == ["a.zarr"] and sorted(os.listdir("a.zarr")) == ["new", "zarr.json"]
    Path("a.zarr/zarr.json").unlink()
    with pytest.raises(SnisError, match="no Zarr store"), written_aside(Path("a.zarr")):
        pass


@pytest.mark.parametrize(("work", "kept"), [("same", True), ("other", False)])
def test_only_the_same_work_is_resumed(work, kept):
    with pytest.raises(KeyboardInterrupt), written_aside(Path("a.zarr"), resume="same") as aside:
        store(aside, "half")
        raise KeyboardInterrupt
    with written_aside(Path("a.zarr"), resume=work) as aside:
        store(aside, "rest")
    assert os.listdir() == ["a.zarr"] and Path("a.zarr/half").exists() == kept


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.parametrize(("first", "second"), [("same", "same"), ("one", "other"), (None, "one")])
def test_a_second_run_on_one_store_is_refused_and_harms_nothing(first, second):
    final = Path("a.zarr")
    with written_aside(final, resume=first) as aside:
        aside.mkdir()
        (aside / "zarr.json").write_text("first")
        for _ in range(2):
            with pytest.raises(SnisError, match="another run"), written_aside(final, resume=second):
                pass
    assert os.listdir() == ["a.zarr"] and (final / "zarr.json").read_text() == "first"
