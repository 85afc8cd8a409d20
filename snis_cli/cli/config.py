"""`--config`: a file of flags. Its top level serves every command; a table such as [restore] serves one."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from snis_cli.errors import SettingsError

_Options = dict[str, click.Option]


def use_config(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    """Make the file's values the defaults of the command that is being parsed."""
    if path is not None:
        group = context.find_root().command
        assert isinstance(group, click.Group) and context.command.name
        context.default_map = read_config(path, group.commands)[context.command.name]
        context.meta["config"] = path


def read_config(path: Path, commands: Mapping[str, click.Command]) -> dict[str, dict[str, Any]]:
    """Each command's defaults. The whole file is checked, whichever command reads it."""
    from snis_cli.cli.config_text import read_toml

    options = {name: _options(command) for name, command in commands.items()}
    document = read_toml(path)
    try:
        tables = _normalised({key: value for key, value in document.items() if isinstance(value, dict)})
        shared = _normalised({key: value for key, value in document.items() if not isinstance(value, dict)})
        _refuse_unknown(tables, commands, "table")
        _refuse_unknown(shared, {key for known in options.values() for key in known}, "key")
        defaults = {}
        for name, known in options.items():
            own = _normalised(tables.get(name, {}))
            _refuse_misplaced(own, name, options)
            _refuse_unknown(own, known, f"[{name}] key")
            defaults[name] = {
                str(known[key].name): _as_typed(key, value, known[key], path.parent)
                for key, value in (shared | own).items()
                if key in known
            }
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from None
    return defaults


def _options(command: click.Command) -> _Options:
    return {
        flag[2:]: option
        for option in command.params
        if isinstance(option, click.Option) and not option.is_eager
        for flag in option.opts
        if flag.startswith("--")
    }


def _normalised(table: Mapping[str, Any]) -> dict[str, Any]:
    """Keys in the spelling of the flags: Patch_Size, patchSize and --patch-size are all patch-size."""
    result: dict[str, Any] = {}
    for spelling, value in table.items():
        words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]*$)", "-", spelling.strip())
        key = re.sub(r"[-_\s]+", "-", words.lower()).strip("-")
        if key in result:
            raise SettingsError(f"'{key}' is given twice; remove one")
        result[key] = value
    return result


def _refuse_unknown(keys: Iterable[str], known: Iterable[str], what: str) -> None:
    names = sorted(known)
    for key in keys:
        if key not in names:
            import difflib

            near = difflib.get_close_matches(key[:60], names, n=1, cutoff=0.5)
            remedy = f"did you mean '{near[0]}'?" if near else f"use one of {', '.join(names)}"
            raise SettingsError(f"unknown {what} {key[:60]!r}; {remedy}")


def _refuse_misplaced(keys: Iterable[str], command: str, options: Mapping[str, _Options]) -> None:
    for key in keys:
        owners = [f"[{name}]" for name, known in options.items() if key in known]
        if owners and key not in options[command]:
            raise SettingsError(f"'{key}' does not apply to [{command}]; move it to {' or '.join(owners)}")


def _as_typed(key: str, value: Any, option: click.Option, folder: Path) -> Any:
    """The value as it would be typed after its flag, so that both get exactly the same checks."""
    if option.type.name == "table" and isinstance(value, list) and value:
        rows = value if all(isinstance(row, list) for row in value) else [value]
        value = "/".join(",".join(_word(key, item, option) for item in row) for row in rows)
    items = value if isinstance(value, list) else [value]
    takes_list = option.multiple or option.type.name == "lags"
    if not items or (isinstance(value, list) and not takes_list):
        raise SettingsError(f"'{key}' needs a value, not {'this' if items else 'an empty'} list")
    words = [_word(key, item, option) for item in items]
    if isinstance(option.type, click.Path):
        words = [_located(key, word, folder) for word in words]
    if not option.multiple:
        words = [",".join(words)]
    try:
        for word in words:
            option.type.convert(word, None, None)
    except click.BadParameter as error:
        raise SettingsError(f"bad value for '{key}': {error.message[:200]}") from None
    return words if option.multiple else words[0]


def _located(key: str, word: str, folder: Path) -> str:
    """A relative path starts at the config's folder. Some words only look like paths."""
    if word == "-" or (key == "index" and word.startswith("builtin:")):
        return word
    return os.path.join(folder, os.path.expanduser(word))


def _word(key: str, value: Any, option: click.Option) -> str:
    if not isinstance(value, str | int | float) or (isinstance(value, bool) and not option.is_flag):
        raise SettingsError(f"'{key}' needs a number or quoted text, not {str(value)[:60].lower()}")
    if isinstance(value, int) and value.bit_length() > 64:
        raise SettingsError(f"'{key}' is far too large; correct it")
    if isinstance(option.type, click.Path) and not isinstance(value, str):
        raise SettingsError(f"'{key}' is a path; put it in quotes")
    whole = (
        isinstance(value, float) and value.is_integer() and isinstance(option.type, click.types.IntParamType)
    )
    word = str(int(value) if whole else value).strip()
    if not word:
        raise SettingsError(f"'{key}' is empty; give a value or remove the line")
    if "\ufffd" in word:
        raise SettingsError(f"'{key}' holds letters in an unknown encoding; save the file as UTF-8")
    if re.search(r"[\x00-\x1f]", word):  # "scans\new" in double quotes holds a line feed.
        raise SettingsError(f"'{key}' holds a control character; put paths with backslashes in single quotes")
    return word
