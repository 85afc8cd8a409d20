"""Copy an uncompressed TIFF and replace its pixels where they lie.

This keeps even what cannot be moved: maker notes and microscopes' tags that hold file positions.
"""

import shutil
from typing import BinaryIO

import numpy as np

from snis_cli.imagefile import ome
from snis_cli.imagefile.formats.tiff.reader import TiffFile
from snis_cli.imagefile.formats.tiff.truth import states_old_values
from snis_cli.imagefile.output import Change, Output
from snis_cli.imagefile.windows import bands


def can_overwrite(output: Output, original: TiffFile) -> bool:
    if output.changes != Change.VALUES or any(run.start is None for run in original.runs):
        return False
    if output.layouts[0].bilevel or states_old_values(original.page(0)):
        return False
    if not original.tiff.is_ome:
        return True
    xml = original.page(0).description.encode()
    return ome.renamed(xml, original.path, output.final) == xml


def overwrite(output: Output, original: TiffFile, file: BinaryIO) -> None:
    with original.lock:
        original.file.seek(0)
        shutil.copyfileobj(original.file, file)
    for run in original.runs:
        sample = run.kind.first.sample
        file.seek(run.start or 0)
        for _ in range(run.count):
            for piece in run.kind.pieces(output.frames, sample, bands(run.kind.first.shape)):
                file.write(
                    np.ascontiguousarray(piece, sample.dtype.newbyteorder(original.tiff.byteorder)).data
                )
