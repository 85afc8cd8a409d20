"""Every choice about how one image is restored, as plain data. `choose` makes it, and `run` follows it."""

from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from snis_cli.engine.cluster_search import Search
from snis_cli.engine.snis.sampler import Budget
from snis_cli.index.model import REDUNDANT, Builtin, Index, PatchSet
from snis_cli.index.store import builtin_index
from snis_cli.native.nlbayes import Grouping
from snis_cli.prior.geometry import Geometry
from snis_cli.prior.scanned import scanned
from snis_cli.prior.warp import moved
from snis_cli.restoration.assemble import Layout

# With less than this share of its neighbours missing, a pixel is best denoised as if none were.
FEW_MISSING = 0.08
# Binned pixels beyond which little informs an estimate.
BINNED_REACH = 32


# The fields that `--json` prints under another name.
JSON_KEYS = {
    "redundant": "recur",
    "guess_variance": "doubt",
    "variance_growth": "doubt",
    "mean_variance": "least_doubt",
}


@dataclass(frozen=True)
class Examples:
    """Which examples serve an image."""

    source: str
    """The user's `index`, or `built-in` ones."""
    rejected: bool = False
    """Whether the user's did not fit."""
    outdone: bool = False
    """Whether they did fit, but less well than the built-in ones."""
    geometry: Geometry = Geometry()  # noqa: RUF009 (frozen)
    """How they are moved to lie as the image does."""
    redundant: bool | None = None
    """Whether those of the image's kind are redundant, in an index whose others are the opposite."""
    builtin: Builtin | None = Builtin()  # noqa: RUF009 (frozen)
    """Which built-in ones."""

    @classmethod
    def given(cls, index: Index) -> "Examples":
        if index.builtin is None:
            return cls("index", builtin=None)
        return cls("built-in", builtin=index.builtin if index.builtin.is_print else Builtin())

    def of(self, index: Index) -> Index:
        if self.source == "built-in":
            return scanned(self.builtin) if self.builtin and self.builtin.is_print else builtin_index()
        index = moved(index, self.geometry)
        return index if self.redundant is None else _judged_by(index, self.redundant)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (
            "the examples do not fit this image, so the built-in photographs were used instead; "
            "index examples of its kind, or check --peak",
        ) * self.rejected

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the examples, in words for the user."""
        if self.outdone:
            return ("the built-in photographs fit this image better than the index, and were used instead",)
        return (f"the examples were {self.geometry.words} to fit",) if self.geometry.words else ()


@lru_cache(maxsize=4)
def _judged_by(index: Index, redundant: bool) -> Index:
    """The same examples, with the `nn_ratio` of the clusters that are redundant, or of those that are not."""

    def judged(patch_set: PatchSet) -> PatchSet:
        ratios = np.array([patch_set.nn_ratio]) if patch_set.nn_ratios is None else patch_set.nn_ratios
        ratios = ratios[(ratios < REDUNDANT) == redundant]
        return replace(patch_set, nn_ratio=float(np.median(ratios))) if len(ratios) else patch_set

    return replace(index, patch_sets=tuple(map(judged, index.patch_sets)))


@dataclass(frozen=True)
class ExactLikelihood:
    """Weigh the examples by the exact likelihood of the known pixels, one channel at a time."""

    kind: str = field(default="weigh", init=False)
    engine: str
    """`examples`, `gaussians`, or a `--method` of the paper."""
    layouts: tuple[Layout, ...]
    """One for each patch size. Their estimates are blended."""
    pixels: str = "all"
    """Patches are estimated if they touch these: `all`, `missing`, or the next ring of the `holes`."""
    pilot_error: float | None = None
    """The variance of the estimate so far, from which clusters are proposed. None takes its own."""
    smoothed: bool = True
    """Whether the examples are drawn towards the known pixels, which a mere pilot can do without."""
    own_likelihood: bool = False
    share: float | None = 1.0
    """Of the result, beside the estimate so far. None leans on whichever is surer, place by place."""
    rings: int = 1

    def sweeps(self, channels: int, planes: int) -> int:
        """How many times over it works through its tiles, which measures progress."""
        return self.rings * len(self.layouts) * channels * planes


@dataclass(frozen=True)
class Denoise:
    """Make the noise Gaussian; estimate from the examples, and then by NL-Bayes on the image itself."""

    kind: str = field(default="denoise", init=False)
    engine: str
    """`examples`, or only their clusters' `gaussians`."""
    layouts: tuple[Layout, ...]
    colour_layout: Layout
    groupings: tuple[Grouping, ...]
    """The schedule of NL-Bayes."""
    examples_share: float
    """Of the brightness, beside the estimate of NL-Bayes."""
    keeps_filled: bool = False
    """Whether the estimate so far stands wherever many pixels are missing."""
    colours: str = "opponent"
    """Or `separate`, for channels that show different things."""
    blotches: float = 0.0
    """Under correlated noise, the share of its amplitude that a last guided filter takes for blotches."""
    binning: int = 0
    """How often the image is halved first, so that a pixel holds about one photon."""
    across_planes: tuple[Grouping, ...] = ()
    """With these the planes of a slab then inform each other."""
    strength: float = 1.0
    colour_strength: float = 1.0
    """The factors on the noise that the filters assume."""
    detail_gains: tuple[float, ...] = ()
    """For the first layouts, the factor on what the examples know beyond their clusters' Gaussians."""
    search: Search | None = None
    """In place of the plan's."""
    coarse_groupings: tuple[()] = field(default=(), init=False)
    """A key of `--json` that no plan fills."""

    def within(self, side: int) -> "Denoise":
        """Less the halvings for which a block with this shorter side has no room."""
        largest, binning = max(each.size for each in (*self.layouts, self.colour_layout)), 0
        while binning < self.binning and side >= 2 * largest:
            binning, side = binning + 1, (side + 1) // 2
        return replace(self, binning=binning)

    def sweeps(self, channels: int, planes: int) -> int:
        parts = channels if self.colours == "separate" else 1
        pilots = len(self.layouts) + 2 * len(self.detail_gains) + channels // parts - 1
        each = pilots * planes + len(self.groupings)
        return parts * (each + len(self.across_planes))


@dataclass(frozen=True)
class Deconvolve:
    """By turns, fit the scene to the observation and denoise it, at falling sigmas."""

    kind: str = field(default="deconvolve", init=False)
    sigmas: tuple[float, ...]
    guess_variance: float
    """The variance of each step's guess, over the square of its sigma."""
    strength: float
    """A factor on the noise."""
    least_sigma: float
    each: Denoise
    last: Denoise

    def sweeps(self, channels: int, planes: int) -> int:
        each, last = self.each.sweeps(channels, planes), self.last.sweeps(channels, planes)
        return (len(self.sigmas) - 1) * each + last


@dataclass(frozen=True)
class RichardsonLucy:
    """Gather blurred points of light, with no examples; then deconvolve what lies under them."""

    kind: str = field(default="richardson-lucy", init=False)
    iterations: int
    levels: tuple[float, float]
    """Black and white for the `sky`."""
    sky: Deconvolve

    def sweeps(self, channels: int, planes: int) -> int:
        return self.sky.sweeps(channels, planes)


@dataclass(frozen=True)
class Regress:
    """Kernel regression: weigh the degraded examples against each patch, and average their clean patches."""

    kind: str = field(default="translate", init=False)
    layout: Layout
    """In pixels of the result."""
    colour_layout: Layout
    learnt: bool
    """Whether the degraded examples come from training pairs."""
    width: float | None
    """Of the kernel round each example. None follows each cluster's novelty."""
    strength: float
    least_sigma: float

    def sweeps(self, channels: int, planes: int) -> int:
        return planes * (channels + (channels > 1 and not self.learnt))


@dataclass(frozen=True)
class KeepFlux:
    """Scale the estimate, cell by cell, to the photons that were counted."""

    kind: str = field(default="keep light", init=False)
    side: int


@dataclass(frozen=True)
class KeepGrain:
    """Put back these shares of what was removed, from the brightness and from the colour differences."""

    kind: str = field(default="keep grain", init=False)
    share: float
    colour_share: float


Pass = ExactLikelihood | Denoise | Deconvolve | RichardsonLucy | Regress | KeepFlux | KeepGrain


@dataclass(frozen=True)
class Plan:
    examples: Examples
    passes: tuple[Pass, ...]
    """Each improves on the estimate of those before it. With none, the image comes back as it was."""
    search: Search
    budget: Budget | None = None
    """Of the paper's methods."""
    seed: int = 0
    blur: float | None = None
    """The standard deviation of the Gaussian blur that it undoes."""

    @property
    def removes_noise(self) -> bool:
        return bool(self.passes) and self.passes[-1] != KeepGrain(1.0, 1.0)

    @property
    def reach(self) -> int:
        """Pixels within which the passes that work on a coarse scale look, if there are any."""
        halvings = max((step.binning for step in self.passes if isinstance(step, Denoise)), default=0)
        cell = max((step.side for step in self.passes if isinstance(step, KeepFlux)), default=0)
        return max(2 * cell, BINNED_REACH * 2**halvings)

    @property
    def is_audited(self) -> bool:
        """Whether what it removes should be about as strong as the `Noise`."""
        return not any(
            isinstance(step, KeepGrain) or getattr(step, "own_likelihood", False) for step in self.passes
        )

    def as_dict(self) -> dict[str, Any]:
        return asdict(self, dict_factory=lambda items: {JSON_KEYS.get(k, k): v for k, v in items})
