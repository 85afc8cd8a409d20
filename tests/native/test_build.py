"""Choosing a compiler and packing what it makes, with stand-ins for the compilers and the platforms."""

import ctypes
import importlib.util
import platform
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging import tags
from packaging.requirements import Requirement

from snis_cli.native import build, library, location

ROOT = Path(__file__).parents[2]


class Compilers(dict):
    """By name, the ending of an argument that each fails on. What one makes holds its name."""

    def run(self, words, env=None, **options):
        name = "zig" if "ziglang" in words else words[0]
        if name not in self:
            raise FileNotFoundError(2, "No such file")
        if self[name] and any(word.endswith(self[name]) for word in words):
            raise subprocess.CalledProcessError(1, words, stderr=f"cannot do {self[name]}")
        self.calls.append((words, env))
        Path(words[-1]).write_text(name)


@pytest.fixture
def compilers(monkeypatch):
    installed, find_spec = Compilers(), importlib.util.find_spec
    installed.calls = []
    monkeypatch.setattr(subprocess, "run", installed.run)
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: "zig" in installed if name == "ziglang" else find_spec(name)
    )
    for name in ("CC", "ZIG_GLOBAL_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    return installed


def makers(folder):
    return {path.read_text() for path in build.build(folder)}


@pytest.mark.parametrize(
    "fault", ["examples.c", *(flags[-1] for flags in location.VARIANTS.values() if flags)]
)
def test_a_compiler_that_fails_on_any_source_or_variant_gives_way(compilers, fault, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "gcc-8")
    compilers.update({"gcc-8": fault, "cc": fault})
    assert build.needs_zig()
    with pytest.raises(OSError, match=f"pip install ziglang\ngcc-8.* failed:\ncannot do {fault}"):
        build.build(tmp_path)
    assert not list(tmp_path.iterdir())
    compilers["zig"] = None
    assert makers(tmp_path) == {"zig"}
    compilers["clang"] = None
    assert makers(tmp_path) == {"clang"} and not build.needs_zig()


def test_windows_prefers_zig_with_one_cache_and_keeps_mingw_from_aligned_moves(
    compilers, tmp_path, monkeypatch
):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.setenv("CC", r"C:\mingw\gcc.exe")
    compilers.update({"C:/mingw/gcc.exe": None})
    assert build.needs_zig() and makers(tmp_path) == {"C:/mingw/gcc.exe"}
    assert all("-Wa,-muse-unaligned-vector-move" in words for words, _ in compilers.calls)
    compilers["zig"], compilers.calls = None, []
    assert makers(tmp_path) == {"zig"}
    assert len({environment["ZIG_GLOBAL_CACHE_DIR"] for _, environment in compilers.calls}) == 1


def test_libraries_that_do_not_load_are_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("SNIS_NATIVE_DIR", str(tmp_path))
    built = []
    monkeypatch.setattr(build, "build", lambda folder, flags: built.append(folder))
    for path in location.libraries(tmp_path).values():
        shutil.copy(library.runnable()["baseline"]._name, path)
    assert build.main([]) is None and not built
    path.write_text("another machine's")
    assert build.main([]) is None and built == [tmp_path]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """With another machine's libraries in it."""
    root = tmp_path / "checkout"
    shutil.copytree(location.SOURCES, root / "snis_cli/native/c")
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, root)
    monkeypatch.setattr(location, "FOLDER", root / "snis_cli/native")
    for path in location.libraries(location.FOLDER).values():
        path.write_text("foreign")
    return root


def packed(checkout, version="standard"):
    """The wheel's path, and the maker of each library in it."""
    (path,) = WheelBuilder(str(checkout)).build(directory=str(checkout.parent), versions=[version])
    with zipfile.ZipFile(path) as wheel:
        names = (name for name in wheel.namelist() if name.endswith(location.SUFFIX))
        return Path(path), {name: wheel.read(name).decode() for name in names}


def test_a_wheel_is_compiled_afresh_and_the_checkout_is_not_written_to(compilers, checkout):
    wheel, libraries = packed(checkout)
    assert wheel.name.endswith("-any.whl") and not libraries
    compilers["cc"] = None
    wheel, libraries = packed(checkout)
    names = location.libraries(Path("snis_cli/native")).values()
    assert libraries == {name.as_posix(): "cc" for name in names} and not wheel.name.endswith("-any.whl")
    assert not any(Path(words[-1]).is_relative_to(checkout) for words, _ in compilers.calls)


def test_an_editable_install_compiles_in_the_checkout_or_else_for_site_packages(
    compilers, checkout, monkeypatch
):
    compilers["cc"] = None
    assert not packed(checkout, "editable")[1]
    assert {path.read_text() for path in location.libraries(location.FOLDER).values()} == {"cc"}

    monkeypatch.setattr(location, "FOLDER", checkout / "LICENSE/unwritable")
    site = checkout.parent / "site-packages"
    with zipfile.ZipFile(packed(checkout, "editable")[0]) as wheel:
        wheel.extractall(site)
    real = library.runnable()["baseline"]._name
    for path in site.rglob(f"*{location.SUFFIX}"):
        shutil.copy(real, path)
    monkeypatch.delenv("SNIS_NATIVE_DIR", raising=False)
    monkeypatch.setattr(sys, "path", [*sys.path, str(site)])
    found = library.runnable.__wrapped__()["baseline"]
    assert isinstance(found, ctypes.CDLL) and Path(found._name).is_relative_to(site)


@pytest.mark.parametrize(
    ("machine", "raw"), [("arm64", "macosx-14.2-arm64"), ("x86_64", "macosx-10.9-universal2")]
)
def test_a_mac_wheel_has_a_tag_that_pip_accepts_for_its_one_architecture(
    compilers, checkout, monkeypatch, machine, raw
):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(platform, "mac_ver", lambda: ("14.2.1", ("", "", ""), machine))
    monkeypatch.setattr(sysconfig, "get_platform", lambda: raw)
    compilers["cc"] = None
    tag = packed(checkout)[0].stem.rpartition("-")[2]
    assert tag == f"macosx_14_0_{machine}" and tag in tags.mac_platforms((14, 2), machine)
    assert all(words[1:3] == ["-arch", machine] for words, _ in compilers.calls)


@pytest.mark.parametrize(
    ("system", "machine", "fetched"),
    [
        ("win32", "ARM64", True),
        ("win32", "AMD64", True),
        ("darwin", "arm64", True),
        ("linux", "sparc", False),
    ],
)
def test_zig_is_asked_for_where_it_has_a_wheel(compilers, checkout, system, machine, fetched):
    (hook,) = WheelBuilder(str(checkout)).get_build_hooks(str(checkout)).values()
    (zig,) = map(Requirement, hook.dependencies())
    assert zig.marker.evaluate({"sys_platform": system, "platform_machine": machine}) is fetched
