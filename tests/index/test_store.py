"""An index file gives back the index that was saved, or a one-line refusal."""

import hashlib
import io
import json
import os

import h5py
import numpy as np
import pytest
from pictures import PAGE, grain, noisy, text_index

from snis_cli import IndexSettings, Noise, SnisError, build_index, open_index, restore, save_index
from snis_cli.index.describe import verify
from snis_cli.index.schema import to_arrays
from snis_cli.index.store import BUILTIN_SIZE, builtin_index

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def small():
    return build_index([grain(0, (12, 12))], IndexSettings((3,), clusters=4), jobs=1)


@pytest.fixture
def path(small, tmp_path):
    save_index(small, tmp_path / "index.h5")
    return tmp_path / "index.h5"


def same(first, second):
    (facts, arrays), (other_facts, others) = to_arrays(first), to_arrays(second)
    return facts == other_facts and all(np.array_equal(arrays[name], others[name]) for name in arrays)


def assert_refused(path, cause):
    with pytest.raises(SnisError, match=cause) as refusal:
        open_index(path)
    assert str(refusal.value).startswith(f"{path}: ")
    assert str(refusal.value).isprintable()


def rewrite(path, change):
    """Edits the file with h5py, and gives it the digest of its new content."""
    memory = io.BytesIO(path.read_bytes())
    with h5py.File(memory, "r+") as file:
        change(file)
    body = memory.getvalue()[512:]
    header = f"snis index format 2 sha256 {hashlib.sha256(body).hexdigest()}\n"
    path.write_bytes(header.encode().ljust(512, b"\0") + body)


@pytest.mark.parametrize("noise", [Noise(sigma=20), Noise(gain=30)])
def test_a_saved_index_restores_identically(tmp_path, noise):
    save_index(text_index(), tmp_path / "text.h5")
    image = noise.simulate(PAGE[:48, :48], np.random.default_rng(0))
    before, after = (
        restore(image, index, noise) for index in (text_index(), open_index(tmp_path / "text.h5"))
    )
    assert np.array_equal(before.image, after.image)
    assert np.array_equal(before.uncertainty, after.uncertainty)


def test_sixteen_bit_and_augmented_atlases_survive(tmp_path):
    index = build_index([noisy(grain(0, (12, 12)), 9)], IndexSettings((3, 5), clusters=4, augment=True))
    save_index(index, tmp_path / "first.h5")
    opened = open_index(tmp_path / "first.h5")
    assert same(opened, index)
    save_index(opened, tmp_path / "second.h5")
    assert (tmp_path / "first.h5").read_bytes() == (tmp_path / "second.h5").read_bytes()


def test_the_built_in_index_is_sound():
    verify(builtin_index())
    assert builtin_index().patch_sets[0].size == BUILTIN_SIZE


def test_the_file_is_ordinary_hdf5(path, small):
    rewrite(path, lambda file: None)
    assert same(open_index(path), small)
    with h5py.File(path) as file:
        assert np.array_equal(file["sheet"][:12, :12], grain(0, (12, 12)))


@pytest.mark.parametrize("length", [0, 5, 18, 100, 512, 2000, -1])
def test_a_truncated_file_is_refused(path, length):
    path.write_bytes(path.read_bytes()[:length])
    assert_refused(path, "cut short|not an snis index")


def test_a_newer_format_is_named(path):
    path.write_bytes(path.read_bytes().replace(b"format 2", b"format 4", 1))
    assert_refused(path, "format 4, from a newer snis")


def test_other_files_are_refused(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["sheet"] = np.ones(3)
    assert_refused(tmp_path / "other.h5", "not an snis index")
    assert_refused(tmp_path / "absent.h5", "cannot read")
    assert_refused(tmp_path, "cannot read")


def test_a_file_over_the_limit_is_refused_unread(path, monkeypatch):
    monkeypatch.setattr("snis_cli.index.store.MAX_BYTES", 1000)
    assert_refused(path, "over the limit")


def test_every_seeded_mutation_is_refused(path):
    original, rng = path.read_bytes(), np.random.default_rng(0)
    for number in range(300):
        content, at = bytearray(original), rng.integers(100 if number % 4 == 0 else len(original))
        content[at : at + rng.integers(3)] = rng.bytes(rng.integers(3))
        if content != original:
            path.write_bytes(content)
            assert_refused(path, "index")


@pytest.mark.parametrize("kind", ["link", "soft link", "storage", "virtual", "group", "text"])
def test_data_from_elsewhere_is_refused_despite_a_valid_digest(path, small, kind):
    codes, other, raw = small.atlas.codes, str(path.with_name("other.h5")), path.with_name("raw")
    raw.write_bytes(codes.tobytes())
    with h5py.File(other, "w") as file:
        file["sheet"] = codes

    def change(file):
        file.move("sheet", "spare")
        if kind == "storage":
            file.create_dataset("sheet", codes.shape, codes.dtype, external=[(raw, 0, codes.nbytes)])
        elif kind == "virtual":
            layout = h5py.VirtualLayout(codes.shape, codes.dtype)
            layout[:] = h5py.VirtualSource(other, "sheet", codes.shape)
            file.create_virtual_dataset("sheet", layout)
        elif kind == "group":
            file.create_group("sheet")
        else:
            links = {"link": h5py.ExternalLink(other, "sheet"), "soft link": h5py.SoftLink("/spare")}
            file["sheet"] = links.get(kind, "words")

    rewrite(path, change)
    assert_refused(path, "'sheet' is (a link|not plain numbers)")


@pytest.mark.parametrize("chunks", [None, (64, 64)])
def test_a_huge_declared_size_is_refused_despite_a_valid_digest(path, chunks):
    def change(file):
        del file["sheet"]
        file.create_dataset("sheet", (2**19, 2**19), "u1", chunks=chunks)

    rewrite(path, change)
    assert path.stat().st_size < 44_000
    assert_refused(path, "malformed")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("corners", 2**31),
        ("weights", 0),
        ("weights", np.nan),
        ("cluster_starts", 1),
        ("branch_starts", 9),
        ("cluster_shares", 0),
        ("cluster_means", np.inf),
        ("branch_variances", -1),
        ("novelty", 2),
    ],
)
def test_impossible_arrays_are_refused_despite_a_valid_digest(path, name, value):
    rewrite(path, lambda file: file[f"p3_{name}"].__setitem__(0, value))
    assert_refused(path, f"impossible {name}")


@pytest.mark.parametrize(
    "facts",
    [
        {"patch_sizes": []},
        {"patch_sizes": [4]},
        {"patch_sizes": None},
        {"low": 1e300},
        {"step": 1e308},
        {"step": np.nan},
        {"white": 0},
        {"images": np.inf},
        {"augmented": True},
        {"clustering": "\x1b[2J"},
        "[]",
        pytest.param("[" * 50_000, id="nested"),
    ],
)
def test_impossible_facts_are_refused_despite_a_valid_digest(path, facts):
    def change(file):
        text = facts if isinstance(facts, str) else json.dumps(json.loads(file.attrs["facts"]) | facts)
        file.attrs["facts"] = np.bytes_(text)

    rewrite(path, change)
    assert_refused(path, "malformed")


def test_a_read_only_index_opens_and_is_left_alone(path, small):
    path.chmod(0o444)
    path.parent.chmod(0o555)
    before = path.stat().st_mtime_ns
    try:
        assert same(open_index(path), small)
    finally:
        path.parent.chmod(0o755)
    assert (os.listdir(path.parent), path.stat().st_mtime_ns) == (["index.h5"], before)


def test_an_index_can_be_rebuilt_while_it_is_open(path, small):
    opened, other = open_index(path), build_index([grain(1)], IndexSettings((4,), clusters=2))
    with h5py.File(path) as reader:
        save_index(other, path)
        assert np.array_equal(reader["sheet"], small.atlas.codes)
    assert same(opened, small)
    assert same(open_index(path), other)


def test_a_full_disk_leaves_the_earlier_index(path, small, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SnisError, match="No space left"):
        save_index(text_index(), path)
    assert os.listdir(path.parent) == ["index.h5"]
    assert same(open_index(path), small)
