"""The reproduction script from end to end, on tiny synthetic sets, and its rival estimator."""

import importlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from engine import oracle
from PIL import Image

from snis_cli import RestoreSettings

ROOT = Path(__file__).parents[2]
CONFIG = """
[index]
patch-size = 4
clusters = 4
[restore]
method = "paper"
stride = 3
probes = 40
samples = 20
iterations = 2
"""


@pytest.fixture
def load(monkeypatch):
    """Imports from the script's package, which is not installed and has this folder's name."""
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"benchmarks.reproduce.{name}")


def write_sets(folder):
    for name, config in {"typed": "text", "gore": "faces", "mnist": "digits", "photos": "generic"}.items():
        for half in ("clean", "test"):
            (folder / name / half).mkdir(parents=True)
        tifffile.imwrite(folder / name / "clean/stack.tif", np.array(oracle.PICTURES[:2]))
        Image.fromarray(oracle.PICTURES[0][:12, 6:18]).save(folder / name / "test/0.png")
        (folder / f"{config}.toml").write_text(CONFIG)


def test_every_table_of_the_page_is_filled_and_then_cached(tmp_path, load, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    write_sets(tmp_path)
    # Hundreds of clusters take long to fit, even on so few patches.
    trials = {label: trial for label, trial in load("gap").TRIALS.items() if "clusters" not in trial.index}
    monkeypatch.setattr(load("gap"), "TRIALS", trials)
    page, out = shutil.copy(ROOT / "docs/reproduction.md", tmp_path), tmp_path / "out"
    flags = [str(tmp_path), "--out", str(out), "--configs", str(tmp_path), "--patches", "3", "--page", page]
    main = load("__main__").main

    main([*flags, "--parts", "generic"])
    assert "| - |" in (out / "tables.md").read_text()
    assert "| Exact | - |" not in Path(page).read_text()
    main(flags)
    text, report = Path(page).read_text(), (out / "tables.md").read_text()
    assert "| - |" not in report
    tables = re.findall(r"(?:^\|.*\n)+", report, re.MULTILINE)
    assert len(tables) == 6 and all(table in text for table in tables)
    assert (tmp_path / "reproduction.png").read_bytes().startswith(b"\x89PNG")
    # The noisy picture is at 18.6 dB, and it is among the examples.
    assert json.loads((out / "results/generic-exact-All-sigma-30.json").read_text())["psnr"] > 26
    rows = next(table for table in tables if "| Sampling |" in table).splitlines()[2:]
    for row, case in zip(rows, load("split").SPLITS, strict=True):
        exact, paper, literal, data, sampling, reading = map(float, re.split("[|/]", row)[2:-1])
        assert [data, sampling, reading] == pytest.approx(
            [case.published - exact, exact - paper, literal - paper]
        )

    capsys.readouterr()
    main(flags)
    assert capsys.readouterr().err == ""
    main([*flags, "--parts", "generic", "--redo"])
    assert len(capsys.readouterr().err.splitlines()) == 12


def test_the_page_keeps_figures_that_were_not_run_unless_the_table_has_changed(load):
    page = "<!-- table: t -->\n\n| a | b |\n| 1 | 2 |\n\nEnd"
    with_tables = load("__main__").with_tables
    assert with_tables(page, {"t": "| a | b |\n| - | 3 |\n"}) == page.replace("2", "3")
    assert "| - | 3 |" in with_tables(page, {"t": "| b | a |\n| - | 3 |\n"})


@pytest.mark.parametrize("damage", [{"keep": 0.5}, {"peak": 5}])
def test_a_reading_nears_the_exact_estimate(load, damage):
    study = load("study")
    damage, index = study.Damage(**damage), oracle.index()
    given = (*damage.apply(oracle.picture(9)[:9, 8:20], seed=0), damage.noise)
    exact = study.restorer(index, RestoreSettings(method="exact"))(*given)
    settings = RestoreSettings(method="paper", stride=2, probes=3000, samples=3000, iterations=1)
    found = load("readings").Reading().restorer(index, settings)(*given)
    assert np.abs(found - exact).mean() < 0.1 * np.abs(given[0] - exact).mean()


def test_a_missing_set_is_named(tmp_path, load):
    with pytest.raises(SystemExit, match="holds no images"):
        load("__main__").main([str(tmp_path), "--out", str(tmp_path / "out")])


def test_monte_carlo_nlm_converges_to_the_posterior_mean(load):
    observed = oracle.observe("gaussian", False)
    estimates = load("mcnlm").central_pixels(
        oracle.index().patch_sets[0], observed.patches, 0.12, [30, 500, 5000]
    )
    errors = np.abs(np.array(estimates) - oracle.posterior("gaussian", observed)[0][:, 4]).mean(axis=1)
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-5
