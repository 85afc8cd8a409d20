"""The command that writes the page of measurements, round stand-in tables; and what the real ones rest on."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from pictures import PHOTO
from skimage.metrics import peak_signal_noise_ratio

from snis_cli import restore

ROOT = Path(__file__).parents[2]
PAGE = (
    "Intro\n<!--stamp-->\n<!--/stamp-->\n<!--a-->\n| stale |\n<!--/a-->\nBetween\n<!--b-->\n<!--/b-->\nEnd\n"
)


@pytest.fixture
def load(monkeypatch):
    """Imports from the benchmarks, which are not installed and have this folder's name."""
    pytest.importorskip("psutil")
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"benchmarks.{name}")


class Checkout:
    """A tree with two sections, whose `git` answers from `answers`."""

    def __init__(self, command, root, monkeypatch):
        self.answers, self.measured, self.fault = (
            {"status": "", "rev-parse": "abc1234"},
            [],
            lambda name: None,
        )
        self.page, self.run = root / command.PAGE, lambda *flags: command.main([str(root), *flags])
        self.page.parent.mkdir()
        self.page.write_text(PAGE)
        monkeypatch.setattr(command, "ROOT", root)
        monkeypatch.setattr(
            command, "SECTIONS", {name: lambda _, name=name: self.table(name) for name in "ab"}
        )
        monkeypatch.setattr(command, "git", lambda *words: self.answers[words[0]])
        monkeypatch.setattr(command.library, "variant", lambda: "avx2")

    def table(self, name):
        self.measured.append(name)
        yield ["Name", "Run"]
        self.fault(name)
        yield [name, str(len(self.measured))]


@pytest.fixture
def tree(load, tmp_path, monkeypatch):
    return Checkout(load("measurements.__main__"), tmp_path, monkeypatch)


def test_the_real_page_has_a_place_for_every_section(load):
    command = load("measurements.__main__")
    parts = {name: f"new {name}\n" for name in ("stamp", *command.SECTIONS)}
    page = command.filled((ROOT / command.PAGE).read_text(), parts)
    assert all(part in page for part in parts.values())
    assert "\n|" not in page, "a table was pasted by hand"
    with pytest.raises(SystemExit, match="differ in: other"):
        command.filled(page, parts | {"other": ""})


def test_the_tables_and_the_commit_are_written_and_the_prose_stays(tree):
    tree.run()
    page = tree.page.read_text()
    assert "Commit abc1234" in page and "stale" not in page and page.endswith("End\n")
    assert "<!--a-->\n\n| Name | Run |\n|---|---|\n| a | 1 |\n\n<!--/a-->\nBetween\n" in page
    tree.run()
    assert (tree.page.read_text(), tree.measured) == (page, ["a", "b"])
    tree.run("--sections", "b", "--redo")
    assert tree.page.read_text() == page.replace("| b | 2 |", "| b | 3 |")


def test_a_failure_costs_one_table_and_the_next_run_resumes(tree):
    tree.fault = lambda name: 1 / (name != "a")
    with pytest.raises(SystemExit, match="failed: a;"):
        tree.run()
    assert tree.page.read_text() == PAGE
    tree.fault = lambda name: None
    tree.run()
    assert tree.measured == ["a", "b", "a"] and "| b | 2 |" in tree.page.read_text()


def test_tables_of_two_commits_never_share_the_page(tree):
    tree.run("--sections", "a")
    tree.answers["rev-parse"] = "def5678"
    tree.run("--sections", "b")
    assert tree.page.read_text() == PAGE
    tree.fault = lambda name: tree.answers.update({"rev-parse": "moved"})
    with pytest.raises(SystemExit, match="left commit def5678"):
        tree.run()
    assert tree.page.read_text() == PAGE and not list(tree.page.parents[1].glob("build/*/def5678/a.md"))


def test_a_dirty_tree_is_refused_but_for_a_quick_run_that_writes_nothing(tree):
    tree.answers["status"] = "M snis_cli/patches.py"
    with pytest.raises(SystemExit, match="differs from its commit"):
        tree.run()
    tree.run("--quick")
    assert tree.measured == ["a", "b"] and tree.page.read_text() == PAGE
    assert not (tree.page.parents[1] / "build").exists()


def test_a_row_holds_what_scikit_image_scores(load):
    clean = PHOTO[:64, :64]
    case = load("measurements.quality").noisy([clean], 20)
    result = restore(case.observed[0])
    before, after = (
        peak_signal_noise_ratio(clean, each.round().clip(0, 255), data_range=255)
        for each in (case.observed[0], result.image)
    )
    covered = np.mean(np.abs(result.image - clean) <= 1.96 * result.uncertainty)
    assert case.row("x") == ["x", f"{before:.2f}", f"{after:.2f}", f"{after - before:+.1f}", f"{covered:.0%}"]


def test_simulated_speckle_has_the_variance_of_its_looks(load):
    values = load("measurements.damage").speckled(np.full((200, 200), 3.0), 4, np.random.default_rng(0))
    assert (values.mean(), values.var()) == pytest.approx((3, 3**2 / 4), rel=0.03)


def test_the_peer_gets_an_unbiased_inverse_of_anscombes_transform(load):
    peers, rates = load("peers"), np.array([0.2, 1, 2, 15])
    counts = np.random.default_rng(0).poisson(rates, (100_000, 4))
    assert peers.mean_counts(peers.anscombe(counts).mean(axis=0)) == pytest.approx(rates, rel=0.02)
