"""Gaussian noise that is the same all over a plane, and the engines that work under it."""

from dataclasses import dataclass, replace
from functools import lru_cache

from snis_cli.arrays import Floats
from snis_cli.engine.guided import Guided, Smoothing
from snis_cli.engine.posterior import Engine, Observed, Posterior
from snis_cli.engine.proposal import Search
from snis_cli.engine.smooth import Smooth
from snis_cli.engine.transform import whitened
from snis_cli.index.model import Scale
from snis_cli.noise.correlation import Lags, is_correlated, patch_whitening


class Whitening:
    """Takes patches to where their noise is independent, and back; white noise needs nothing."""

    def __init__(self, across: Lags, down: Lags, size: int) -> None:
        self.matrix: Floats | None = None
        self._inverse: Floats | None = None
        if is_correlated((across, down)):
            self.matrix, self._inverse = patch_whitening(across, down, size)

    def apply(self, patches: Floats) -> Floats:
        return patches if self.matrix is None else patches @ self.matrix

    def undo(self, patches: Floats) -> Floats:
        return patches if self._inverse is None else patches @ self._inverse

    def around(self, engine: Engine) -> Engine:
        def plain(observed: Observed) -> Posterior:
            posterior = engine(Observed(self.apply(observed.patches)))
            return replace(posterior, means=self.undo(posterior.means))

        return plain


@dataclass(frozen=True)
class EvenNoise:
    sigma: float
    across: Lags = ()
    down: Lags = ()

    def whitening(self, size: int) -> Whitening:
        return Whitening(self.across, self.down, size)


class Denoiser:
    """The engines of one patch size under one noise. They take whitened patches."""

    def __init__(self, scale: Scale, noise: EvenNoise, search: Search) -> None:
        self.size, self.whitening = scale.size, noise.whitening(scale.size)
        if self.whitening.matrix is not None:
            scale = whitened(scale, self.whitening.matrix)
        self.smooth = Smooth(scale.size, noise.sigma, scale.whiten)
        self.examples = Guided(scale, noise.sigma, search)
        self.gaussians = self.examples.smoothed(Smoothing(width=1))


# The images of a batch mostly share their noise, and so their prepared clusters.
cached_denoiser = lru_cache(maxsize=2)(Denoiser)
