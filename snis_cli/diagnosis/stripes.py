"""The offsets of rows and columns, from the steps between neighbouring lines.

Where the picture is calm, a step is the difference of two offsets. The offsets are independent of each other,
and the picture's own profile is smooth, so a Wiener filter parts the two.
"""

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Pixels
from snis_cli.damage.stripes import Stripes
from snis_cli.patches import window_sums

# Lines that are read at once, and the most pixels of each.
STRIP, LENGTH = 256, 2048
# Pixels along a line over which its calm is judged; and the rounds of reweighting.
RUN, ROUNDS = 8, 3
# Offsets are plain if the two halves of the lines agree on their sign this much more often than not.
AGREEMENT = 0.4
# And if this share of the second differences, which no slope moves, turn back. Independent offsets give 0.73.
ALTERNATING = 0.58
# To be worth a hint, their sigma is also this share of the noise's.
VISIBLE = 0.25
FEWEST_LINES = 24
# In sigmas of the steps.
OUTLYING = 3.0
# A faulty line stands out by so many of those. Its two sides agree to within the second share, and so do the
# third share of their runs.
LONE, EVEN, STEADY = 5.0, 0.5, 0.8


def find_stripes(pixels: Pixels, mask: Pixels | None, nodata: float | None) -> Stripes | None:
    """None if neither the rows nor the columns have offsets."""

    def along(axis: int) -> Floats:
        count, length = pixels.shape[axis], pixels.shape[1 - axis]
        parts, some = [], slice(0, length, -(-length // LENGTH))
        for start in range(0, count - 1, STRIP):
            lines = slice(start, min(start + STRIP + 1, count))
            area = (some, lines) if axis else (lines, some)
            values = np.atleast_3d(pixels[area]).astype(np.float64)
            unknown = ~np.isfinite(values) | (values == nodata)
            if mask is not None:
                unknown |= np.atleast_3d(mask[area]) != 0
            if (alpha := getattr(pixels, "alpha", None)) is not None:
                unknown |= np.atleast_3d(alpha[area]) == 0
            parts.append(_steps(np.where(unknown, np.nan, values).swapaxes(0, axis)))
        if min(count, length) < FEWEST_LINES:
            return np.zeros((count, *np.atleast_3d(pixels[:1, :1]).shape[2:]))
        steps = _level(np.concatenate(parts, axis=1))
        offsets = _lone_offsets(steps)
        steps[:3] -= np.diff(offsets, axis=0)
        if _are_plain(steps):
            offsets += np.stack(list(map(_offsets, steps[0].T, steps[3].T)), axis=1)
        return offsets

    stripes = Stripes(along(0), along(1), nodata)
    return stripes if stripes.words else None


def looks_striped(image: Array, known: Bools, sigma: float) -> bool:
    """`image` is (channels, rows, columns), of which a corner is enough."""
    corner = np.s_[:, :128, :128]
    plane = np.where(known[corner], image[corner], np.nan).mean(axis=0, dtype=np.float64)[..., None]
    if min(plane.shape[:2]) < 2 * FEWEST_LINES:
        return False
    # Most pictures fail this quick look at the lines' means.
    axes = (lines for lines in (plane, plane.swapaxes(0, 1)) if _may_differ(lines[..., 0], sigma))
    steps = (_level(_steps(lines, rounds=1)) for lines in axes)
    return any(
        np.median(np.abs(np.diff(each[0], axis=0))) > 1.65 * VISIBLE * sigma and _are_plain(each)
        for each in steps
    )


def _may_differ(lines: Floats, sigma: float) -> bool:
    bends = np.sort(np.abs(np.diff(lines.mean(axis=1), 2)))
    # A quarter of a Gaussian's sizes are under 0.32 sigmas; a second difference has 6 times the variance.
    return not bends[len(bends) // 4] < 0.32 * 6**0.5 * VISIBLE * sigma


def _steps(lines: Floats, rounds: int = ROUNDS) -> Floats:
    """(5, lines - 1, channels): from each line to the next, over their length and each half; its trust;
    and the share of the runs that show it.

    `lines` is (lines, length, channels), with NaN where nothing is known.
    """
    steps = np.diff(lines, axis=0)[:, : lines.shape[1] // RUN * RUN]
    runs = steps.reshape(len(steps), -1, RUN, steps.shape[2])
    means, scatter = runs.mean(axis=2), runs.var(axis=2)
    usable = scatter > 0
    if not usable.any():
        return np.zeros((5, len(steps), steps.shape[2]))
    usual = float(np.median(scatter[usable]))
    means, scatter = np.where(usable, means, 0), np.where(usable, scatter, usual)
    # The scatter of a run's neighbours too, which chance does not lower.
    scatter = window_sums(np.pad(scatter, ((1, 1), (1, 1), (0, 0)), "edge"), (3, 3, 1)) / 9
    trust = usable / np.maximum(scatter / usual, 1e-3) ** 2
    weights, half = trust, means.shape[1] // 2

    def mean(part: slice) -> Floats:
        total = weights[:, part].sum(axis=1)
        return np.asarray((weights * means)[:, part].sum(axis=1) / np.where(total > 0, total, 1))

    for _ in range(rounds):
        weights = trust / (1 + (means - mean(np.s_[:])[:, None]) ** 2 / (usual / 2)) ** 2
    whole, weights = mean(np.s_[:]), trust
    steady = np.abs(means - whole[:, None]) < EVEN * np.abs(whole[:, None])
    share = steady.sum(axis=1) / np.maximum(usable.sum(axis=1), 1)
    return np.stack([whole, mean(np.s_[:half]), mean(np.s_[half:]), trust.mean(axis=1), share])


def _level(steps: Floats) -> Floats:
    """Less the picture's overall slope. In place."""
    seen = steps[3] > 0
    low, high = np.quantile(steps[0], [0.02, 0.98], axis=0)
    slope = np.sum(steps[0].clip(low, high) * seen, axis=0) / np.maximum(seen.sum(axis=0), 1)
    steps[:3] -= slope * seen
    return steps


def _lone_offsets(steps: Floats) -> Floats:
    """Of faulty lines: those that stand far out from both neighbours, all along their length."""
    heights = (steps[0, :-1] - steps[0, 1:]) / 2
    even = np.abs(steps[0, :-1] + steps[0, 1:]) < EVEN * np.abs(heights)
    even &= np.minimum(steps[4, :-1], steps[4, 1:]) > STEADY
    far = np.abs(heights) > LONE * np.median(np.abs(steps[0]), axis=0) / 0.6745
    return np.pad(heights * (even & far), ((1, 1), (0, 0)))


def _are_plain(steps: Floats) -> bool:
    """Most lines show the same in both halves, and unlike the next. A picture's edges and rules are few."""
    trust = np.minimum(steps[3, 1:], steps[3, :-1])
    # Lines of print agree too, but not the calm gaps between them.
    calm = (trust >= np.median(trust)) & (trust > 0)
    first, second = np.sign(np.diff(steps[1:3], axis=1)) * calm
    agreeing, counted = float(np.sum(first * second)), np.count_nonzero(first * second)
    bends = np.diff(steps[0], axis=0)
    alternating = np.sum(bends[1:] * bends[:-1] < 0, where=calm[1:]) > ALTERNATING * counted
    return bool(alternating and agreeing > max(AGREEMENT * counted, 3.3 * np.sqrt(counted)))


def _offsets(steps: Floats, trust: Floats) -> Floats:
    """The profile, less what a smoothing spline of the likeliest stiffness gives to the picture."""
    # A step far beyond the usual is an edge of the picture, unless it is calm and the next undoes it.
    most = OUTLYING * np.median(np.abs(steps)) / 0.6745
    undone = np.abs(steps[1:] + steps[:-1]) < np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) / 2
    edges = (np.abs(steps) > most) & ~(
        (np.r_[undone, False] | np.r_[False, undone]) & (trust > np.median(trust) / 2)
    )
    # Hampel's rule: it counts the less, the further beyond it is.
    profile = np.r_[
        0, np.where(edges, np.sign(steps) * np.maximum(2 * most - np.abs(steps), 0), steps).cumsum()
    ]
    waves = np.fft.rfft(np.r_[profile, profile[::-1]])[1:-1]
    powers, roughness = (
        np.abs(waves) ** 2 + 1e-300,
        np.sin(np.pi / 2 * np.arange(1, len(profile)) / len(profile)) ** 2,
    )
    # The picture's power meets the offsets' at a corner. It falls as the square of the frequency, or as the
    # fourth power if the picture is as smooth as heat is.
    shapes = [1 + (corner / roughness) ** order for order in (1, 2) for corner in np.geomspace(1e-5, 1, 40)]
    likeliest = min(shapes, key=lambda shape: np.log(np.mean(powers / shape)) + np.mean(np.log(shape)))
    return np.asarray(np.fft.irfft(np.r_[0, waves / likeliest, 0])[: len(profile)])
