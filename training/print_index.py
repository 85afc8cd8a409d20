"""Make the built-in indexes of print, from fonts in Debian's packages. README.md lists and credits them.

python -m training.print_index [print] [worn] [--fonts /usr/share/fonts] [-o FOLDER]
"""

# ruff: noqa: RUF001 (Greek and Cyrillic)

import argparse
import zlib
from pathlib import Path

import numpy as np

from snis_cli import IndexSettings, build_index, save_index
from snis_cli.ahead import builtin_path
from snis_cli.index.building.lettering import SKEW, SPECIMEN, WORN_SKEW, Typeface, pages_of

# Pages, their skew, clusters and patches. Both must fit in 14 MB of the wheel.
INDEXES = {"print": (145, SKEW, 400, 1_200_000), "worn": (116, WORN_SKEW, 120, 300_000)}

ACCENTED = """Après l'été, les élèves français reçurent à côté du théâtre une île entière. Über die Straße
gehen fünf müde Männer zur schönen Brücke. El niño pidió más información aquí. Não há razão. Příliš žluté
město, że każdą książkę, på sjön."""
GREEK = """Το λιμάνι της πόλης άνοιξε ξανά την άνοιξη, και οι ψαράδες γύρισαν με βάρκες γεμάτες. Δεν
γνωρίζουμε ποιος έχτισε τον φάρο, ούτε πώς βρέθηκαν τα χρήματα. Σήμερα η Θάλασσα είναι ήσυχη."""
CYRILLIC = """Гавань этого города была закрыта всю зиму, и только в мае первые суда вышли в море. Жители
хорошо помнят, что каждый человек дал ещё немного денег. Для фабрики цена уже объявлена. Її історія."""

# Each entry gets as many pages. Most print is in a serif roman, so those come several times.
ROMANS = (
    "LiberationSerif-Regular.ttf",
    "LiberationSerif-Regular.ttf",
    "LinLibertine_R.otf",
    "cmunrm.ttf",
    "Caladea-Regular.ttf",
    "OldStandard-Regular.ttf",
    "NotoSerif-Regular.ttf",
)
OTHERS = (
    "EBGaramond12-Regular.otf",
    "DejaVuSerif.ttf",
    "LiberationSerif-Bold.ttf",
    "LiberationSerif-Italic.ttf",
    "cmunti.ttf",
    "LiberationSans-Regular.ttf",
    "LiberationSans-Bold.ttf",
    "Carlito-Regular.ttf",
    "DejaVuSans.ttf",
    "LiberationMono-Regular.ttf",
    "cmuntt.ttf",
)
SCRIPTS = (
    ("LinLibertine_R.otf", ACCENTED),
    ("LiberationSerif-Regular.ttf", GREEK),
    ("LiberationSerif-Regular.ttf", CYRILLIC),
    ("cmunrm.ttf", CYRILLIC),
)


def typefaces(folder: Path) -> list[Typeface]:
    # Debian keeps Liberation 2, which is under the OFL, beside version 1, which is not.
    paths = {path.name: path for path in sorted(folder.rglob("*.?tf")) if path.parent.name != "liberation"}
    english = SPECIMEN.read_text(encoding="utf-8")
    wanted = [(name, english) for name in (*ROMANS, *OTHERS, *ROMANS)] + list(SCRIPTS)
    return [Typeface.of(paths[name], text) for name, text in wanted]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(INDEXES), help="print, worn, or both")
    parser.add_argument("--fonts", type=Path, default=Path("/usr/share/fonts"))
    parser.add_argument("-o", "--output", type=Path, default=builtin_path().parent)
    args = parser.parse_args()
    faces = typefaces(args.fonts)
    for name in args.names:
        pages, skew, clusters, patches = INDEXES[name]
        settings = IndexSettings(patch_sizes=(8,), clusters=clusters, max_patches=patches)
        examples = pages_of(faces, np.random.default_rng(0), pages, skew)
        path = args.output / f"{name}.h5"
        save_index(build_index(examples, settings, worn=name == "worn"), path)
        print(f"{path}: {path.stat().st_size} bytes, {len(zlib.compress(path.read_bytes()))} in a wheel")


if __name__ == "__main__":
    main()
