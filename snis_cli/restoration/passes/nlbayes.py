"""NL-Bayes: improve a pilot by Wiener filters learnt from groups of the image's own similar patches."""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.native.nlbayes import Grouping, filter_groups
from snis_cli.restoration.assemble import Estimate, Executor, Tile, tiles
from snis_cli.restoration.gaussianise import Gaussianised

# Pixels a side of the part of a plane that one call filters, which then stays in the cache.
TILE = 192


def nlbayes(
    noisy: Gaussianised, pilot: Floats, groupings: tuple[Grouping, ...], executor: Executor
) -> Estimate:
    """Each grouping's result is the pilot of the next. The brightness finds the groups for all channels."""

    def filtered(planes: Floats, exponent: float) -> Floats:
        if all(spectrum.is_white for spectrum in noisy.spectra):
            return planes
        return np.stack(
            [each.filtered(plane, exponent) for each, plane in zip(noisy.spectra, planes, strict=True)]
        )

    sigmas = np.array(noisy.sigmas, np.float32)[:, None, None, None]
    sigmas = sigmas if noisy.noise_map is None else sigmas * noisy.noise_map
    white, first = filtered(noisy.planes, -0.5), filtered(pilot, -0.5)
    estimate = Estimate(first, first)
    for number, grouping in enumerate(groupings, 1):
        estimate = _filter_once(
            white, estimate.mean, sigmas, grouping, executor, noisy.origin, number == len(groupings)
        )
    for variance, sigma, spectrum in zip(estimate.variance, sigmas, noisy.spectra, strict=True):
        variance[...] = spectrum.coloured_variance(variance / sigma**2) * sigma**2
    # Only the change goes back, since the two filters are not quite inverses at the border.
    return Estimate(pilot + filtered(estimate.mean - first, 0.5), estimate.variance)


def _filter_once(
    noisy: Floats,
    pilot: Floats,
    sigmas: Floats,
    grouping: Grouping,
    executor: Executor,
    origin: tuple[int, int],
    last: bool,
) -> Estimate:
    """The variance is left at zero, unless this pass is the `last`."""
    shape, grouping = noisy.shape[1:], grouping.within(noisy.shape[1:])
    sigmas = np.broadcast_to(sigmas, noisy.shape)

    def filter_tile(tile: Tile) -> tuple[tuple[slice, ...], Floats, Floats, Floats | None]:
        area = grouping.area((range(shape[0]), *tile))
        top, left = area[1].start, area[2].start
        rows, columns = (
            range(span.start - at, span.stop - at) for span, at in zip(tile, (top, left), strict=True)
        )
        parts = *grouping.mixed(noisy[:, *area], pilot[:, *area]), sigmas[:, *area]
        return area, *filter_groups(
            *parts, grouping, (range(shape[0]), rows, columns), last, (0, origin[0] + top, origin[1] + left)
        )

    mean, variances, weights = (np.zeros(each, np.float32) for each in (noisy.shape, noisy.shape, shape))
    work = list(tiles(shape[1:], min(grouping.patch[1:]), TILE))
    for area, sums, weight, spread in executor.map(filter_tile, work, releases_gil=True):
        mean[:, *area] += sums
        weights[area] += weight
        if spread is not None:
            variances[:, *area] += spread
    mean /= weights
    mean -= pilot
    mean *= grouping.step
    mean += pilot
    return Estimate(mean, np.divide(variances, weights, out=variances) if last else variances)
