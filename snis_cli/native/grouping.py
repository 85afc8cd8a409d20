"""One step of NL-Bayes: how patches are grouped and filtered, and where the groups start."""

from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Floats, Ints

Box = tuple[int, int, int]
"""Depth, height and width."""
Anchors = tuple[range, range, range]
"""The planes, rows and columns at which patches start."""


@dataclass(frozen=True)
class Grouping:
    patch: Box
    stride: int
    """Between the anchors that each gather a group, within a plane."""
    reach: Box = (0, 14, 14)
    """How far from its anchor a member may start. Rows of the search fill whole vectors at 15, 23 and 31."""
    members: int = 32
    from_noisy: bool = False
    """Take the covariance from the noisy group less the noise, as the first step of VNLB does."""
    plane_stride: int = 1
    """Between the planes that have anchors."""
    noise_factor: float = 1.1
    """The pilot holds some noise of its own, which a filter for slightly more noise makes up for."""
    noisy_mean_share: float = 0.35
    """In a group's mean: the pilot's is smoother, the noisy patches' unbiased."""
    threshold: float = 1.2
    """With `from_noisy`, the variance that is half kept, over the largest that noise alone would show."""
    sharpenings: int = 2
    """With `from_noisy`, each makes that threshold half as steep again."""
    variance_growth: float = 8.0
    """A filter of gain g leaves the variance g (1 + variance_growth g): the more directions a group varies
    in, the more of them its few members miss."""
    mean_variance: float = 1.3
    """The variance of a group's mean, over that of independent members: they overlap, and share noise."""
    taper: float = 0.45
    """The deviation of the bell that weighs a patch's pixels, as a share of its side."""

    # How a pass follows another. `filter_groups` takes its inputs as they are; `mixed` makes them.
    noisy_share: float = 1.0
    """Of the noisy image, beside the estimate so far, in what is filtered."""
    pilot_share: float = 0.0
    """The same in the pilot. A little finds detail that the estimate lost; less than none takes out the
    noise that an earlier pass let through."""
    guide_share: float = 0.33
    """The same in the guide."""
    step: float = 1.0
    """How far the estimate moves towards this pass's result."""
    unfinished: bool = False
    """Whether the pass counts on later ones to take out noise that it lets through."""

    def mixed(self, noisy: Floats, estimate: Floats) -> tuple[Floats, Floats, Floats]:
        """The `noisy`, `pilot` and `guide` of `filter_groups`. The first channel guides."""
        residual = noisy - estimate
        return (
            noisy if self.noisy_share == 1 else estimate + self.noisy_share * residual,
            estimate + self.pilot_share * residual if self.pilot_share else estimate,
            estimate[0] + self.guide_share * residual[0],
        )

    def within(self, shape: tuple[int, ...]) -> "Grouping":
        """With a patch no larger than `shape`."""
        depth, height, width = map(min, self.patch, shape)
        return replace(self, patch=(depth, height, width))

    def area(self, anchors: Anchors) -> tuple[slice, ...]:
        """The pixels that the groups of these anchors may read and write."""
        return tuple(
            slice(max(span.start - reach, 0), span.stop + side - 1 + max(reach, 1))
            for span, side, reach in zip(anchors, self.patch, self.reach, strict=True)
        )

    def starts(self, anchors: Anchors, shape: tuple[int, ...], origin: Box) -> Ints:
        """(N, 3): multiples of the stride counted from `-origin`, and both ends of each axis."""
        axes = []
        strides = (self.plane_stride, self.stride, self.stride)
        for span, length, side, stride, offset, reach in zip(
            anchors, shape, self.patch, strides, origin, self.reach, strict=True
        ):
            starts = np.arange(max(span.start, 0), min(span.stop, length - side + 1))
            # A tile's area begins a reach before its anchors, so only the image's own first start is 0.
            ends = ((starts == 0) & (reach > 0)) | (starts == length - side)
            axes.append(starts[((starts + offset) % min(stride, side) == 0) | ends])
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)

    def tapers(self) -> list[Floats]:
        """Down and across a patch."""
        offsets = [(np.arange(side, dtype=np.float32) - (side - 1) / 2) / side for side in self.patch[1:]]
        return [np.exp(-0.5 * (each / self.taper) ** 2) for each in offsets]
