"""The script that fits the NL-Bayes schedules, on a few small crops."""

import json
import runpy
from pathlib import Path

import imageio.v3 as iio
import matplotlib
import numpy as np
import pytest
from pictures import PHOTO

from snis_cli.restoration.planning import presets

SCRIPT = str(Path(__file__).parents[2] / "training/schedules.py")
FONTS = Path(matplotlib.get_data_path(), "fonts/ttf")
SHIPPED = presets.SCHEDULES_PATH.read_text()


def test_the_shipped_file_is_as_the_script_writes_it():
    assert runpy.run_path(SCRIPT)["as_text"](json.loads(SHIPPED)) == SHIPPED


def test_correlated_schedules_ask_for_fonts(tmp_path):
    for number in range(2):
        iio.imwrite(tmp_path / f"{number}.png", PHOTO)
    with pytest.raises(SystemExit, match="need --fonts"):
        runpy.run_path(SCRIPT)["main"]([str(tmp_path)])


@pytest.mark.parametrize("name", ["white:fast", "stack:fast", "correlated:fast"])
def test_a_spoilt_schedule_is_mended_and_no_other_changes(name, tmp_path, monkeypatch):
    spoilt = json.loads(SHIPPED)
    spoilt[name]["steps"][-1]["noisy_share"] = 1.5
    spoilt[name]["steps"][-1]["noise_factor"] = 0.2
    (path := tmp_path / "schedules.json").write_text(json.dumps(spoilt))
    monkeypatch.setattr(presets, "SCHEDULES_PATH", path)
    for number, picture in enumerate(np.tile(each, (2, 2)) for each in (PHOTO, PHOTO.T)):
        iio.imwrite(tmp_path / f"{number}.png", picture)
    flags = (
        f"--only {name} --crops 2 --side {64 if name.startswith('correlated') else 32} --iterations 1 --write"
    )
    runpy.run_path(SCRIPT)["main"]([str(tmp_path), *flags.split(), "--fonts", str(FONTS)])
    written = json.loads(path.read_text())
    last = presets.schedule_of(written.pop(name)["steps"])[-1]
    assert last.noisy_share < 1.5 and last.noise_factor > 0.2
    assert written == {key: value for key, value in spoilt.items() if key != name}
