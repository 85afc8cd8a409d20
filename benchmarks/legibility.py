"""Do letters change? Tesseract reads pages in fonts that the built-in print lacks.

    python -m benchmarks.legibility [--worn FOLDER]

It needs Debian's tesseract-ocr, fonts-urw-base35, fonts-sil-charis and fonts-go.
"""

import argparse
import io
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage.filters import threshold_otsu, threshold_sauvola

from benchmarks.commands import print_table
from snis_cli import IndexSettings, RestoreSettings, build_index, restore
from snis_cli.imagefile.bilevel import thresholded
from snis_cli.imagefile.planes import Frame
from snis_cli.imagefile.windows import LazyFrame

FONTS = ("C059-Roman.otf", "CharisSIL-Regular.ttf", "Go-Regular.ttf")
# Pixels to the em, as of 10 points at 150 dpi; and the pixels of a page.
SIZE, WIDTH, LINES = 20, 400, 8
WORDS = """apple autumn basket bridge candle copper dozen evening ferry garden glass jacket kettle ladder
lantern market meadow narrow orchard quarry river silver station tower valley window yellow London Paris"""
# Blur, reduction and noise, and what restoring is told.
DAMAGES = {
    "none": (0, 1, 0, RestoreSettings()),
    "noise 70": (0, 1, 70, RestoreSettings()),
    "blur 2": (2, 1, 5, RestoreSettings(blur="auto")),
    "half size": (0.8, 2, 10, RestoreSettings(blur=0.8, upscale=2)),
}


def installed_fonts():
    paths = {path.name: path for path in Path("/usr/share/fonts").rglob("*.?tf")}
    return [paths[name] for name in FONTS if name in paths]


def page_in(font, rng, size=SIZE, fine=3):
    """A page of words and numbers, and its text."""
    face, lines = ImageFont.truetype(font, size * fine), []
    width, leading = WIDTH * size // SIZE // 2 * 2, round(1.3 * size)
    sheet = Image.new("L", (fine * width, fine * (LINES + 2) * leading), 255)
    for number in range(LINES):
        words = []
        while face.getlength(" ".join(words)) < fine * (width - 6 * size):
            words.append(str(rng.integers(10, 10_000)) if rng.random() < 0.3 else rng.choice(WORDS.split()))
        lines.append(" ".join(words))
        ImageDraw.Draw(sheet).text((fine * size, fine * leading * (number + 1)), lines[-1], 0, face)
    return np.array(sheet.reduce(fine)), " ".join(lines)


def as_bytes(image):
    return np.clip(image, 0, 255).round().astype(np.uint8)


def damaged(page, blur, factor, sigma, rng):
    soft = ndimage.gaussian_filter(page * 1.0, blur)
    small = soft.reshape(len(soft) // factor, factor, -1, factor).mean(axis=(1, 3))
    return as_bytes(small + rng.normal(0, sigma, small.shape))


def read(image):
    """Tesseract's words, each with its confidence."""
    file = io.BytesIO()
    Image.fromarray(as_bytes(image)).save(file, "PNG")
    command, alone = ["tesseract", "-", "-", "--psm", "6", "tsv"], os.environ | {"OMP_THREAD_LIMIT": "1"}
    output = subprocess.run(command, input=file.getvalue(), capture_output=True, check=True, env=alone).stdout
    rows = (line.split("\t") for line in output.decode().splitlines()[1:])
    return [(row[11], float(row[10])) for row in rows if row[11].strip()]


def edit_distance(one, other):
    row = list(range(len(other) + 1))
    for count, letter in enumerate(one, 1):
        above, row = row, [count]
        for at, theirs in enumerate(other):
            row.append(min(above[at] + (letter != theirs), above[at + 1] + 1, row[-1] + 1))
    return row[-1]


def errors(image, text):
    """(2, 2): the wrong characters and all of them; the same for digits."""
    seen = "".join(word for word, _ in read(image))
    kept = (lambda letter: letter != " ", str.isdigit)
    pairs = [("".join(filter(keep, seen)), "".join(filter(keep, text))) for keep in kept]
    return np.array([(min(edit_distance(*pair), len(pair[1])), len(pair[1])) for pair in pairs])


def sauvola(grey):
    return 255.0 * (grey > threshold_sauvola(grey, 25, 0.2, 128))


def divided(grey):
    paper = ndimage.gaussian_filter(ndimage.grey_closing(ndimage.gaussian_filter(grey, 1), 15), 5)
    shares = grey / paper.clip(1)
    shares /= np.percentile(shares, 75)
    ink = min(np.percentile(shares, 1.5), 0.7)
    return 20 + 215 * (shares - ink) / (1 - ink)


def table(data=None, quick=False):
    """Percentages of wrong characters / wrong digits."""
    rows = [["Damage", "As recorded", "Sauvola or Lanczos", "No index", "`--font`"]]
    fonts = installed_fonts()[: 1 if quick else None]
    if not (fonts and shutil.which("tesseract")):
        return [*rows, *([name, *"----"] for name in DAMAGES)]
    rng = np.random.default_rng(0)
    pages = [page_in(font, rng) for font in fonts]
    own = build_index([], IndexSettings((8,), max_patches=20_000 if quick else None), fonts=fonts, jobs=1)
    for name, (*damage, settings) in list(DAMAGES.items())[-1 if quick else 0 :]:
        counts = np.zeros((4, 2, 2))
        for page, text in pages:
            seen = damaged(page, *damage, rng)
            enlarged = Image.fromarray(seen).resize(page.shape[::-1], Image.Resampling.LANCZOS)
            peer = sauvola(seen * 1.0) if seen.shape == page.shape else np.array(enlarged)
            ours = [restore(seen, index, settings=settings, jobs=1).image for index in (None, own)]
            counts += [errors(each, text) for each in (seen, peer, *ours)]
        rows.append([name, *("{:.1f} / {:.1f}".format(*100 * each[:, 0] / each[:, 1]) for each in counts)])
    return rows


def flattened(image):
    result = restore(image, settings=RestoreSettings(flatten=True), jobs=1).image
    return result.mean(axis=2) if result.ndim == 3 else result


def ink_of(grey):
    """As `--bilevel` finds it."""
    return thresholded(LazyFrame.of(Frame(grey)), 255).whole().pixels == 0


def worn_table(folder):
    """Real scans have no truth, so it counts the characters that are read with a confidence of 80."""
    rows = [["Scan", "As recorded", "Sauvola", "Divided", "`--flatten`", "Its paper's deviation"]]
    for path in sorted(folder.iterdir()):
        image = np.array(Image.open(path))
        grey, ours = np.atleast_3d(image).mean(axis=2), flattened(image)
        sure = (
            sum(len(word) for word, confidence in read(each) if confidence >= 80)
            for each in (image, sauvola(grey), divided(grey), ours)
        )
        paper = ~ndimage.binary_dilation(divided(grey) < 150, iterations=3)
        rows.append([path.stem, *map(str, sure), f"{ours[paper].std():.1f}"])
    return rows


def bilevel_table():
    """The F-measure of the ink, under a wear that shares no code with that of the built-in pairs."""
    rows, rng = (
        [["Pixels to the em", "Showing through", "Grain", "Divided, then Otsu", "`--flatten --bilevel`"]],
        np.random.default_rng(1),
    )
    for size in (14, 20, 42):
        for through, grain in ((0.1, 3), (0.3, 6), (0.45, 14)):
            scores = []
            for font in installed_fonts():
                front, back = (page_in(font, rng, size)[0] / 255 for _ in range(2))
                back = ndimage.gaussian_filter(np.roll(back[:, ::-1], size // 2, axis=0), size / 14)
                stains = ndimage.gaussian_filter(rng.normal(size=front.shape), size)
                shadow = 1 - 0.5 * np.exp(-np.arange(front.shape[1]) / (4 * size))
                light = (
                    (0.25 + 0.75 * front) * (1 - through * (1 - back)) * (1 - 0.15 * (stains > stains.std()))
                )
                scan = ndimage.gaussian_filter(210 * light * shadow, 0.7) + rng.normal(0, grain, front.shape)
                even, truth = divided(as_bytes(scan) * 1.0), front < 0.5
                found = even < threshold_otsu(even), ink_of(flattened(as_bytes(scan)))
                scores.append([200 * (ink & truth).sum() / (ink.sum() + truth.sum()) for ink in found])
            rows.append(
                [str(size), str(through), str(grain), *(f"{each:.1f}" for each in np.mean(scores, axis=0))]
            )
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--worn", type=Path, metavar="FOLDER", help="measure --flatten, on these old scans too"
    )
    args = parser.parse_args()
    if not (installed_fonts() and shutil.which("tesseract")):
        parser.error("Tesseract or the fonts are missing; see --help")
    for rows in (worn_table(args.worn), bilevel_table()) if args.worn else (table(),):
        print_table(rows[0], rows[1:])


if __name__ == "__main__":
    main()
