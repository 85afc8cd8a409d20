"""Pair each input with its mask, PSF or reference: one image for all, or a folder matched by stem."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from snis_cli.batch.sources import Source, find_images, is_searched
from snis_cli.errors import SnisError


def stem(name: Path) -> Path:
    """A relative path without its extension."""
    return name.parent / name.stem


def ends_in_number(name: Path) -> bool:
    """As a DICOM does that is named by its UID. That may be no extension."""
    return name.suffix[1:].isdigit()


class Partners:
    """The images under `path`, as partners of `sources`. `role` is their flag, and their default `noun`."""

    def __init__(self, path: Path, sources: Sequence[Source], role: str, noun: str = "") -> None:
        if not os.path.exists(path):
            raise SnisError(f"{path}: no such file or folder; check --{role}")
        self._path = path
        self._noun = noun or role
        self._is_folder = is_searched(path)
        self._input_stems = Counter(source.name.stem for source in sources)
        self._by_stem: dict[Path, list[Path]] = defaultdict(list)
        found = find_images([path]).sources
        self.paths = [partner.path for partner in found]
        for partner in found:
            self._by_stem[stem(partner.name)].append(partner.path)
            if ends_in_number(partner.name):
                self._by_stem[partner.name].append(partner.path)

    def of(self, source: Source) -> Path:
        if not self._is_folder:
            return self._path
        # Where a.png and a.tif share a folder, a.tif.png belongs to the second.
        matches = self._by_stem.get(source.name) or self._by_stem.get(stem(source.name))
        if not matches and self._input_stems[source.name.stem] == 1:
            matches = self._by_stem.get(Path(source.name.stem))  # nested inputs, flat partners
        if not matches:
            wanted = self._path / stem(source.name)
            raise SnisError(f"has no {self._noun} named {wanted}.*; add one, or leave this file out")
        matches = [match for match in matches if match.name == source.name.name] or matches
        if len(matches) > 1:
            raise SnisError(f"both {matches[0]} and {matches[1]} could be its {self._noun}; remove one")
        return matches[0]
