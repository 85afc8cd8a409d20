"""Everything the user reads: results on standard output, messages and bars on standard error."""

import json
import os
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from snis_cli.cli.process import write

# Controls, direction overrides, undecodable bytes and line separators.
_UNPRINTABLE = ("Cc", "Cf", "Cs", "Zl", "Zp")


def plain(text: str) -> str:
    """Spell out what a terminal would obey, so that a file's name stays one line of text."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in _UNPRINTABLE else letter for letter in text
    )


def shown(path: Path) -> str:
    """A path for the start of a line, where a spreadsheet would take "=" as a formula."""
    text = str(path)
    return os.path.join(os.curdir, text) if text.startswith(("=", "+", "-", "@")) else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


@dataclass
class Console:
    quiet: bool = False
    json: bool = False
    debug: bool = False
    _bar: Any = None

    def result(self, line: str) -> None:
        """A line of the report, unless JSON takes its place."""
        if not self.json:
            self._write(plain(line), "stdout")

    def record(self, record: Mapping[str, object]) -> None:
        if self.json:
            self._write(json.dumps(record, default=str, allow_nan=False), "stdout")

    def note(self, line: str) -> None:
        if not self.quiet:
            self._write(plain(f"snis: {line}"), "stderr")

    def note_if_slow(self) -> None:
        from snis_cli.native.library import compiled

        if not compiled():
            self.note(
                "the compiled library is missing, so this is about 5 times slower; run: "
                f"{sys.executable} -m pip install ziglang && {sys.executable} -m snis_cli.native.build"
            )

    def warning(self, path: Path, line: str) -> None:
        self.note(f"warning: {path}: {line}")

    def error(self, line: str | None, trace: str | None = None) -> None:
        if self.debug and trace:
            self._write("\n".join(map(plain, trace.splitlines())), "stderr")
        self._write(plain(f"snis: error: {line}"), "stderr")

    @contextmanager
    def progress(self, label: str, *, counting: str | None = None) -> Iterator[Callable[[float, int], None]]:
        """Yield a function of (done, total) that draws a bar, on a terminal only."""
        if self.quiet or not sys.stderr.isatty():
            yield lambda done, total: None
            return
        from tqdm import tqdm

        tqdm.monitor_interval = 0  # Its watchdog thread would rule out forking the workers.
        count = f" {{desc}}/{{total}} {counting}" if counting else ""
        layout = f"{label} {{percentage:3.0f}}% |{{bar}}|{count} {{elapsed}}, {{remaining}} left"
        bar = self._bar = tqdm(
            desc="0", total=1, bar_format=layout, leave=False, miniters=0, smoothing=0, file=sys.stderr
        )

        def advance(done: float, total: int) -> None:
            bar.total, bar.desc = total, str(int(done))
            bar.update(done - bar.n)

        try:
            yield advance
        finally:
            self._bar = None
            bar.close()

    def _write(self, line: str, stream: Literal["stdout", "stderr"]) -> None:
        if self._bar is not None:
            self._bar.clear()
        # One write for each line, so that the lines of parallel runs do not interleave.
        write(line + "\n", stream)
        if self._bar is not None:
            self._bar.refresh()
