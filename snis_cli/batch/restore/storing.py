"""From restored values to the samples of an output."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from snis_cli.arrays import Array, Floats
from snis_cli.batch.sample_types import clipping_warning, rounding_warning
from snis_cli.damage.noise import Noise
from snis_cli.errors import SnisError
from snis_cli.imagefile.planes import DType, SampleType
from snis_cli.imagefile.writing import cast
from snis_cli.levels import rescaling


@dataclass(frozen=True)
class Storing:
    final: Path
    dtype: DType
    retyped: bool
    white: float | None
    """What --rescale maps the peak to."""
    nodata: float | None

    def check(self) -> None:
        if self.nodata is None or not self.retyped:
            return
        stored = cast(np.array([self.nodata]), SampleType.of(self.dtype), self.final)[0]
        if not np.isclose(float(stored), self.nodata, rtol=1e-7, atol=0, equal_nan=True):
            raise SnisError(
                f"{self.dtype} cannot hold the no-data value {self.nodata:g}; give --dtype float64"
            )

    def factor(self, noise: Noise) -> float:
        """What the values are multiplied by."""
        return rescaling(noise.levels, self.white)[1]

    def overflow(self, mean: Floats, noise: Noise) -> float:
        """The highest value, if more than a few hot pixels lie well above what --rescale can store."""
        black, peak = noise.levels
        if self.white is None or self.dtype.kind == "f":
            return -np.inf
        above = mean[(mean > peak + 0.1 * (peak - black)) & (mean != self.nodata)]
        return float(above.max()) if len(above) > max(4, 1e-4 * mean.size) else -np.inf

    def stored(
        self, mean: Floats, observed: Array | None, noise: Noise, sample: SampleType
    ) -> tuple[Array, tuple[tuple[str, str], ...]]:
        """The samples, and warnings by their kind. `observed` is needed only where there is a `nodata`."""
        black, peak = noise.levels
        warnings: tuple[tuple[str, str], ...] = ()
        values = mean if self.white is None else (mean - black) * self.factor(noise)
        if self.white is None and self.retyped and (clipped := clipping_warning(values, self.dtype)):
            warnings = (("clipping", f"{clipped}, or add --rescale"),)
        elif (
            self.white is not None
            and self.dtype.kind != "f"
            and (values > 1.25 * np.iinfo(self.dtype).max).mean() > 0.001
        ):
            advice = f"give --peak {float(np.nanmax(mean)):.4g}, or --dtype float32"
            warnings = (("clipping", f"what lies far above the peak, {peak:g}, is clipped; {advice}"),)
        elif self.white is None and (rounded := rounding_warning(values, self.dtype, (peak - black) or 1.0)):
            warnings = (("rounding", rounded),)
        samples = cast(values, sample, self.final)
        if observed is not None and self.nodata is not None:
            samples = _with_nodata(samples, observed, self.nodata, sample)
        return samples, warnings


def _with_nodata(samples: Array, observed: Array, nodata: float, sample: SampleType) -> Array:
    """Pixels outside the picture keep their value, and none inside it may come to have that value."""
    with np.errstate(over="ignore"):
        outside = observed == nodata
    mark = sample.cast(np.nan_to_num([nodata]))
    if not np.isclose(float(mark[0]), nodata, rtol=1e-7, atol=0) or np.isinf(nodata):
        return (
            samples  # Rounding and scaling neither make nor change NaN, or a value that no sample can have.
        )
    if sample.white is None:
        beside = np.nextafter(mark, sample.dtype.type(nodata == 0))
    else:
        beside = mark - 1 if nodata > 0 else mark + 1
    inside = np.where((samples == mark) & ~outside, beside, samples)
    # One channel at that value may be a pure colour, which is restored like any other.
    whole = outside.all(axis=2, keepdims=True) if outside.ndim == 3 else outside
    return np.where(whole, mark, inside)
