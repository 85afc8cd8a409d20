"""Compile snis_cli/native for a wheel or an editable install."""

import importlib
import platform
import sys
import sysconfig
import tempfile
import types
from contextlib import suppress
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import mac_platforms

# The platforms for which PyPI has the compiler as a wheel.
ZIGLANG = (
    "ziglang>=0.13; sys_platform in 'linux darwin win32' "
    "and platform_machine in 'x86_64 AMD64 aarch64 arm64 ARM64'"
)


def platform_tag():
    if platform.system() == "Darwin":
        # Python's own may say universal2, which the library is not, or 14.2, which pip refuses.
        return next(mac_platforms())
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


class CompileHook(BuildHookInterface):
    def native(self, name):
        # A bare package, since the real one imports dependencies that a build does not have.
        package = types.ModuleType("snis_cli")
        package.__path__ = [str(Path(self.root) / "snis_cli")]
        sys.modules.setdefault("snis_cli", package)
        return importlib.import_module(f"snis_cli.native.{name}")

    def dependencies(self):
        return [ZIGLANG] if self.native("build").needs_zig() else []

    def initialize(self, version, build_data):
        build, location = self.native("build").build, self.native("location")
        self.aside = tempfile.TemporaryDirectory()
        if version == "editable":
            with suppress(OSError):
                build(location.FOLDER)
                return
        try:
            libraries = build(Path(self.aside.name))
        except OSError as error:
            self.app.display_warning(f"snis will run on numpy alone, many times slower: {error}")
            return
        folder = location.APART if version == "editable" else "snis_cli/native"
        build_data["force_include"] |= {str(path): f"{folder}/{path.name}" for path in libraries}
        # The libraries use nothing of Python's, so one wheel serves all its versions.
        build_data["pure_python"] = False
        build_data["tag"] = f"py3-none-{platform_tag()}"

    def finalize(self, version, build_data, artifact_path):
        self.aside.cleanup()
