import random
import tomllib
from pathlib import Path

import numpy as np
import pytest
from cli.harness import QUICK, clean, contents, noisy, read, refusal, snis, write, write_noisy

from snis_cli.cli.app import snis as group
from snis_cli.cli.config import read_config
from snis_cli.errors import SettingsError

CONFIGS = Path(__file__).parents[2] / "configs"
TEXT = """\
# Réglages
seed = 3

[index]
patch-size = [4, 5]

[restore]
noise = "gaussian"
sigma = 12.5
correlation-x = [0.3, 0.1]
skip-existing = true
"""
RESTORE = {
    "seed": "3",
    "kind": "gaussian",
    "sigma": "12.5",
    "correlation_x": "0.3,0.1",
    "skip_existing": "True",
}


def parsed(data):
    Path("c.toml").write_bytes(data)
    return read_config(Path("c.toml"), group.commands)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end(encoding, line_end):
    defaults = parsed(TEXT.replace("\n", line_end).encode(encoding))
    assert defaults["restore"] == RESTORE
    assert defaults["index"] == {"seed": "3", "patch_sizes": ["4", "5"]}


@pytest.mark.parametrize("key", ["skip_existing", "SKIP-EXISTING", "skipExisting", "--skip-existing"])
def test_any_spelling_of_a_key(key):
    text = TEXT.replace("skip-existing", key).replace("[restore]", " [ Restore ]\t")
    assert parsed(text.encode())["restore"] == RESTORE


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("sigmma = 3", "did you mean 'sigma'"),
        ("[index]\nclusterz = 3", "did you mean 'clusters'"),
        ("[restor]\nsigma = 3", "did you mean 'restore'"),
        ("[restore]\nclusters = 3", "move it to [index]"),
        ("sigma = 3\nSigma = 4", "twice"),
        ("stride = 2.5", "stride"),
        ("sigma = true", "sigma"),
        ("sigma = [1, 2]", "sigma"),
        ("sigma = '1,5'", "sigma"),
        ("seed = 1\nnoise = poisson", "line 2"),
        ("noise = “poisson”", "straight quotes"),
        ('mask = "scans\\new"', "single quotes"),
        ("mask = 'masqués'", "UTF-8"),
        ("a = " + "[" * 5000, "c.toml"),
        ("#" * 70_000, "too large"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(text, named):
    Path("c.toml").write_bytes(text.encode("cp1252"))
    line = refusal("restore in.png -o out.png --config c.toml")
    assert "c.toml" in line and named in line


def test_flags_win_over_a_table_and_a_table_over_the_top_level():
    write("in.png", noisy())
    Path("c.toml").write_text("sigma = 5\npeak = 250\nindex = 'index.h5'\n[restore]\nsigma = 6\nJSON = true")
    noise = snis("restore in.png -o out.png --config c.toml").records[0]["noise"]
    assert (noise["sigma"], noise["peak"]) == (6, 250)
    assert snis("restore in.png -o out.png --sigma 7 --config c.toml").records[0]["noise"]["sigma"] == 7


def test_a_flag_sets_aside_the_keys_that_it_contradicts():
    write_noisy("in", 1)
    Path("c.toml").write_text("noise = 'Gaussian'\nsigma = 5\npeak = 250\nskip-existing = true\njson = true")
    words = "restore in -o out --index index.h5 --config c.toml"
    noise = snis(f"{words} --noise none").records[0]["noise"]
    assert (noise["kind"], noise["sigma"], noise["peak"]) == ("none", None, 250)
    assert snis(words).records[0]["status"] == "skipped"
    assert snis(f"{words} --overwrite").records[0]["status"] == "done"


def test_contradictions_within_the_file_or_within_the_flags_are_errors():
    Path("bad.toml").write_text("noise = 'none'\nsigma = 5")
    Path("good.toml").write_text("peak = 250")
    assert "--config" in refusal("restore in.png -o out.png --config bad.toml")
    assert "--sigma" in refusal("restore in.png -o out.png --config good.toml --noise none --sigma 5")


def test_paths_start_at_the_folder_of_the_config():
    write("in.png", noisy())
    Path("lab").mkdir()
    Path("lab/c.toml").write_text(
        "index = '../index.h5'\noutput = 'out/'\nsigma = 20\npeak = 255\neffort = 'fast'"
    )
    snis("restore in.png --config lab/c.toml")
    snis(f"restore in.png -o typed.png {QUICK}")
    assert np.array_equal(read("lab/out/in.png"), read("typed.png"))


@pytest.mark.parametrize("name", ["faces", "text", "digits", "generic", "camera", "scanner"])
def test_the_shipped_configs_run(name):
    write("clean.png", clean(1, (40, 40)))
    write("in/a.png", noisy(shape=(12, 12)))
    config = CONFIGS / f"{name}.toml"
    snis("index clean.png -o new.h5 --clusters 3 --config", config)
    snis("restore in -o out --index new.h5 --config", config)
    assert [read(f"out/{file}").shape for file in contents("out")] == [(12, 12)]


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(data))
        pieces = [b"", rng.randbytes(1), bytes([rng.choice(b"0123456789.-e=[]{}\"'#\n")]), data[place:][:20]]
        data[place : place + rng.randint(0, 3)] = rng.choice(pieces)
    return bytes(data)


def test_a_mutated_config_is_read_as_written_or_refused_in_one_line():
    rng = random.Random(0)
    accepted = 0
    for _ in range(400):
        data = mutated(TEXT.encode(), rng)
        try:
            defaults = parsed(data)
        except SettingsError as error:
            assert str(error).startswith("c.toml: ") and "\n" not in str(error)
            continue
        accepted += 1
        written = tomllib.loads(data.decode(errors="replace").replace("\r", "\n"))
        if "sigma" in written.get("restore", ()):
            assert float(defaults["restore"]["sigma"]) == float(written["restore"]["sigma"])
    assert 20 < accepted < 380
