"""The way of one image: diagnose and choose once, on a sample; then run, block by block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from snis_cli.arrays import Area, Array, Floats, Pixels
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator, check_psf_fits
from snis_cli.diagnosis.diagnose import diagnose
from snis_cli.errors import SettingsError, SnisError
from snis_cli.index.model import Index
from snis_cli.index.store import builtin_index
from snis_cli.parallel import single_threaded_blas
from snis_cli.restoration.assemble import Executor
from snis_cli.restoration.audit import Audit
from snis_cli.restoration.blocks import Block, Window, sample_of
from snis_cli.restoration.enlarge import blocks_under, enlarged_block, enlarged_window
from snis_cli.restoration.observation import deliver, is_weighable, observe
from snis_cli.restoration.passes.run import run
from snis_cli.restoration.plan import Plan
from snis_cli.restoration.planning.choose import choose
from snis_cli.restoration.planning.presets import Request
from snis_cli.restoration.settings import RestoreSettings

# Under this confidence, the noise's sigma is more likely to be off by a quarter than not.
UNSURE = 0.5
UNSURE_WARNING = "its noise is hard to tell from its detail; check a --preview, or give the noise as --sigma"
NOTHING_ASKED = "there was nothing to remove at this noise and strength; give a larger --sigma or --strength"


@dataclass(frozen=True)
class RestoredBlock:
    area: Area
    """Where it lies in the output."""
    mean: Floats
    """(H, W) or (H, W, 3), in the input's units."""
    deviation: Floats
    audit: Audit


@dataclass(frozen=True)
class Prepared:
    """All that is settled about an image. It holds no pixels, so it is cheap to send to a worker."""

    shape: tuple[int, ...]
    damage: Damage
    plan: Plan
    own_sources: tuple[int, ...] = ()
    """Those of the index that were learnt from these planes, and would hand them back their own noise."""

    @property
    def noise(self) -> Noise:
        return self.damage.noise

    @property
    def blocks(self) -> list[Block]:
        return blocks_under(self.damage.operator, self.shape)

    @property
    def confidence(self) -> float | None:
        return self.damage.estimate.confidence if self.damage.estimate else None

    def warnings(self, audit: Audit) -> tuple[str, ...]:
        """`audit` is the sum of the blocks'."""
        said = self.damage.warnings + self.plan.examples.warnings
        if not audit.changed:
            return (*said, f"unchanged: {self._why_unchanged}")
        unsure = self.noise.kind != "none" and self.confidence is not None and self.confidence < UNSURE
        return said + (UNSURE_WARNING,) * unsure + audit.warnings

    @property
    def _why_unchanged(self) -> str:
        estimate, (black, peak) = self.damage.estimate, self.noise.levels
        noisy = is_weighable(self.noise.normalised())
        if estimate and self.noise.kind == "none":
            return estimate.why_none
        if estimate and not noisy:
            return f"its noise is too faint for the range {black:g} to {peak:g}; narrow --black and --peak"
        return "all its pixels are alike" if noisy and not self.plan.passes else NOTHING_ASKED

    @property
    def notes(self) -> tuple[str, ...]:
        return self.damage.notes + self.plan.examples.notes

    def restore_planes(
        self,
        block: Block,
        planes: Sequence[Pixels],
        masks: Sequence[Pixels | None],
        index: Index,
        executor: Executor,
    ) -> list[RestoredBlock]:
        """One block of several planes that have this damage and follow this plan."""
        # glibc returns a freed buffer to the system unless it has freed a larger one before, up to 32 MiB.
        # The engines free a few megabytes all the time, and would fault each in anew.
        np.empty(30 * 2**20, np.uint8)
        window, operator = Window.read(planes, masks, block.seen), self.damage.operator
        index = _without(index, self.own_sources)
        with single_threaded_blas():
            observation = observe(window, self.damage, index.patch_sets[0].size)
            estimate = run(self.plan, observation, index, executor)
        only_noise = operator.is_identity and index.degraded is None
        changed = not operator.is_identity or (
            (observation.noisy or not only_noise) and self.plan.removes_noise
        )
        block, window = enlarged_block(block, operator.factor), enlarged_window(window, operator.factor)
        mean, deviation = deliver(estimate, window, self.damage, None if changed else observation.known)
        audited = changed and only_noise and self.plan.is_audited
        audit = Audit.of(observation, estimate.mean) if audited else Audit()
        rounded = mean if window.values.dtype.kind == "f" else mean.round()
        audit = replace(
            audit, changed=operator.factor > 1 or not np.array_equal(rounded, window.values, equal_nan=True)
        )

        def plane(values: Floats, number: int) -> Floats:
            inner = np.moveaxis(values[:, number], 0, 2)[block.inner]
            return inner if len(self.shape) == 3 else inner[..., 0]

        return [
            RestoredBlock(block.area, plane(mean, number), plane(deviation, number), audit)
            for number in range(len(planes))
        ]

    def restore_blocks(
        self, planes: Sequence[Pixels], masks: Sequence[Pixels | None], index: Index, executor: Executor
    ) -> Iterator[list[RestoredBlock]]:
        """In the order of `blocks`."""
        return executor.share(
            lambda block, own: self.restore_planes(block, planes, masks, index, own), self.blocks
        )


def prepare(
    pixels: Pixels,
    index: Index,
    noise: Likelihood | None,
    *,
    mask: Pixels | None = None,
    psf: Array | None = None,
    settings: RestoreSettings,
    others: Sequence[Pixels] = (),
) -> Prepared:
    """Reads only a sample of `pixels` and of `mask`, which is non-zero where a pixel is missing.

    The plane speaks for the `others` of its slab too.
    """
    if mask is not None and mask.shape not in (pixels.shape, pixels.shape[:2]):
        raise SnisError(f"the mask is {mask.shape} and the image {pixels.shape}; give a mask of its size")
    given, sample = _given(noise, settings), sample_of(pixels, mask)
    given = replace(given, operator=Operator.of(settings.blur, psf, settings.upscale))
    check_psf_fits(psf, pixels.shape, settings.upscale)
    if not sample.known.any(axis=(1, 2, 3)).all():
        raise SnisError("every pixel is missing; a mask must be zero where pixels are known")
    whole = sample.values.shape[-2:] == pixels.shape[:2] and not others
    complete = whole or (mask is None and pixels.dtype.kind != "f" and not settings.despeckle)

    def settle(index: Index, given: Damage, rejected: bool) -> tuple[Damage, Plan]:
        with single_threaded_blas():
            damage = diagnose(sample.values[:, 0], sample.known[:, 0], index, given)
            seen = observe(sample, damage, index.patch_sets[0].size)
            missing = not complete or bool(seen.missing.any())
            return damage, choose(Request(seen, settings, whole, missing, bool(others), rejected), index)

    own_sources = _sources_of(index, pixels, *others)
    index = _without(index, own_sources)
    damage, plan = settle(index, given, rejected=False)
    if plan.examples.rejected and (index.degraded is not None or not given.operator.is_identity):
        # Examples that do not fit have misled the search for levels and blur too, but not that for noise.
        given = replace(given, estimate=damage.estimate)
        return Prepared(pixels.shape, *settle(builtin_index(), given, rejected=True))
    return Prepared(pixels.shape, damage, plan, own_sources)


def _sources_of(index: Index, *planes: Pixels) -> tuple[int, ...]:
    return tuple(sorted({int(source) for plane in planes for source in index.provenance.learnt_from(plane)}))


@lru_cache(maxsize=1)
def _without(index: Index, sources: tuple[int, ...]) -> Index:
    return index.without_sources(sources) or builtin_index()


def _given(noise: Likelihood | None, settings: RestoreSettings) -> Damage:
    if not isinstance(noise, Likelihood | None):
        raise SettingsError(f"a {type(noise).__name__} is not a noise model; give a Noise or a Likelihood")
    given = Damage(mosaic=settings.mosaic, nodata=settings.nodata, despeckle=settings.despeckle)
    if isinstance(noise, Noise):
        return replace(given, noise=noise)
    return (
        replace(given, noise=Noise(peak=noise.peak, black=noise.black), likelihood=noise) if noise else given
    )
