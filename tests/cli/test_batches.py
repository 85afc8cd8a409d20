import os
from pathlib import Path

import pytest
from cli.harness import QUICK, contents, noisy, refusal, snis, write, write_noisy


def test_a_folder_is_mirrored_and_clutter_is_counted():
    for name in ["a.png", "deep/é b.PNG"]:
        write(f"in/{name}", noisy())
    for name in ["Thumbs.db", ".DS_Store", "._a.png", "notes.txt"]:
        Path("in", name).write_text("clutter")
    summary = snis(f"restore in -o out {QUICK}").err.splitlines()[-1]
    assert list(contents("out")) == ["a.png", "deep/é b.PNG"]
    assert "2 files restored" in summary and "4 passed over" in summary


def test_bad_files_are_named_and_the_others_finish():
    write_noisy("in", 2)
    Path("in/empty.png").touch()
    Path("in/cut.png").write_bytes(Path("in/00.png").read_bytes()[:300])
    ran = snis(f"restore in gone.png -o out --json {QUICK}", status=1)
    records = {record["input"]: record for record in ran.records}
    assert list(contents("out")) == ["00.png", "01.png"] and len(ran.records) == 5
    for name in ["in/empty.png", "in/cut.png", "gone.png"]:
        assert records[name]["status"] == "failed" and records[name]["error"].count(name) == 1
        assert f"snis: error: {name}: " in ran.err
    done = records["in/00.png"]
    assert (done["status"], done["output"], done["error"]) == ("done", "out/00.png", None)
    assert done["noise"]["sigma"] == 20 and "--sigma 20 " in done["noise_flags"] and done["seconds"] > 0
    assert "3 failed" in ran.err and "Traceback" not in ran.err


def test_existing_results_stop_the_run_unless_skipped_or_overwritten():
    write_noisy("in", 2)
    Path("out").mkdir()
    Path("out/00.png").write_text("earlier")
    line = refusal(f"restore in -o out {QUICK}")
    assert "out/00.png" in line and "--skip-existing" in line and "--overwrite" in line
    assert contents("out") == {"00.png": b"earlier"}

    ran = snis(f"restore in -o out --skip-existing --json {QUICK}")
    assert [record["status"] for record in ran.records] == ["skipped", "done"]
    assert contents("out")["00.png"] == b"earlier"
    snis(f"restore in -o out --overwrite {QUICK}")
    assert contents("out")["00.png"].startswith(b"\x89PNG")


def test_resuming_adds_a_missing_extra_and_leaves_the_result():
    write_noisy("in", 1)
    snis(f"restore in -o first --uncertainty expected {QUICK}")
    Path("first/00.png").write_text("retouched")
    snis(f"restore in -o first --uncertainty sd --skip-existing {QUICK}")
    assert contents("first") == {"00.png": b"retouched"} and contents("sd") == contents("expected")


def test_a_single_named_output_is_replaced():
    write("in.png", noisy())
    Path("out.png").write_text("stale")
    snis(f"restore in.png -o out.png {QUICK}")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_jobs_shards_and_company_do_not_change_the_pixels():
    write_noisy("in", 5)
    flags = "--index index.h5 --sigma 20 --method uniform --samples 40"  # The most random of the methods.
    snis(f"restore in -o one --jobs 1 {flags}")
    snis(f"restore in -o three --jobs 3 {flags}")
    snis(f"restore in/03.png -o alone/ {flags}")
    shares = [len(snis(f"restore in -o shards --shard {n}/2 --json {flags}").records) for n in (1, 2)]
    assert shares == [3, 2]
    assert contents("one") == contents("three") == contents("shards")
    assert contents("alone") == {"03.png": contents("one")["03.png"]}


def test_a_shard_with_no_files_succeeds():
    write_noisy("in", 1)
    assert "0 files restored" in snis(f"restore in -o out --shard 2/2 {QUICK}").err


@pytest.mark.parametrize("target", ["in.png", "mask.png", "index.h5"])
@pytest.mark.parametrize("flag", ["-o", "-o out.png --preview"])
def test_nothing_that_is_read_is_written_through_a_link(target, flag):
    write("in.png", noisy())
    write("mask.png", noisy() * 0)
    os.symlink(target, "link.png")
    before = contents(".")
    assert target in refusal(f"restore in.png {flag} link.png --mask mask.png --overwrite {QUICK}")
    assert contents(".") == before


def test_quiet_leaves_only_errors():
    write_noisy("in", 1)
    ran = snis(f"restore in -o out --quiet {QUICK}")
    assert ran.out == ran.err == ""
    assert "gone.png" in refusal(f"restore in gone.png -o again --quiet {QUICK}", status=1)


def test_names_stay_plain_text():
    names = ["=SUM(1).png", "[bold]{x}%s.png", "a\x1b[2Jb\n\u202e.png"]
    for name in names:
        write(name, noisy())
    Path("bad\x1b]0;x\x07.png").touch()
    ran = snis(f"restore . -o out {QUICK}", status=1)
    shown = {line.split(": --")[0] for line in ran.out.splitlines()}
    assert shown == {"./=SUM(1).png", "[bold]{x}%s.png", r"a\x1b[2Jb\n\u202e.png"}
    assert r"bad\x1b]0;x\x07.png" in ran.err and "\x1b" not in ran.err
    ran = snis(f"restore . -o out --skip-existing --json {QUICK}", status=1)
    assert set(names) < {record["input"] for record in ran.records} and "\x1b" not in ran.out
