"""Restore noisy or incomplete images from clean examples.

The names in `__all__` are the public interface; every submodule is private. They load
on first use, so that the command line starts without numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from snis_cli.damage.likelihood import Likelihood
    from snis_cli.damage.noise import Noise
    from snis_cli.errors import SettingsError, SnisError
    from snis_cli.index.building.build import IndexSettings
    from snis_cli.index.model import Index
    from snis_cli.index.store import open_index, save_index
    from snis_cli.restoration.api import Restored, restore
    from snis_cli.restoration.learn import build_index
    from snis_cli.restoration.settings import RestoreSettings

__all__ = [
    "Index",
    "IndexSettings",
    "Likelihood",
    "Noise",
    "RestoreSettings",
    "Restored",
    "SettingsError",
    "SnisError",
    "build_index",
    "open_index",
    "restore",
    "save_index",
]

_HOMES = {
    "Index": "index.model",
    "IndexSettings": "index.building.build",
    "Likelihood": "damage.likelihood",
    "Noise": "damage.noise",
    "RestoreSettings": "restoration.settings",
    "Restored": "restoration.api",
    "SettingsError": "errors",
    "SnisError": "errors",
    "build_index": "restoration.learn",
    "open_index": "index.store",
    "restore": "restoration.api",
    "save_index": "index.store",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
