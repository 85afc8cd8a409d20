"""Which images an index was made from, and how."""

import hashlib
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Ints, Pixels

DIGEST_BYTES = 16
STRIP_PIXELS = 2**21


def digest_of(*planes: Pixels) -> bytes:
    """Names an image by its values, whatever the file and the sample type that they came in."""
    digest = hashlib.sha256()
    for plane in planes:
        digest.update(repr(tuple(plane.shape)).encode())
        height, width = plane.shape[:2]
        for start in range(0, height, rows := STRIP_PIXELS // width + 1):
            strip = plane[start : min(start + rows, height), 0:width]
            digest.update(np.ascontiguousarray(strip, "<f8").data)
    return digest.digest()[:DIGEST_BYTES]


@dataclass(frozen=True, eq=False)
class Provenance:
    """One row for each of the S images that crops name as their source."""

    digests: Array
    """(S, DIGEST_BYTES) uint8: `digest_of` the image as it was given, with any degraded copy."""
    rounds: Ints
    """(S,): 0 for a clean image; for a noisy one, the rounds in which its example was learnt."""
    shifts: Ints
    """(S, 2): how many pixels down and to the right the degraded copy's scene lay."""
    grown: bool = False
    """Whether another index was among the inputs."""
    rendered: bool = False
    """Whether fonts were, which gave examples of every size."""

    def learnt_from(self, plane: Pixels) -> Ints:
        """The sources that were restored from this very image, and so hold some of its noise."""
        if not self.rounds.any():
            return np.zeros(0, np.intp)
        same = (self.digests == np.frombuffer(digest_of(plane), np.uint8)).all(axis=1)
        return np.flatnonzero(same & (self.rounds > 0))


UNRECORDED = Provenance(
    np.zeros((0, DIGEST_BYTES), np.uint8), np.zeros(0, np.intp), np.zeros((0, 2), np.intp)
)
