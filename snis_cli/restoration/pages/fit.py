"""Which built-in examples serve a page: by the evidence for the patches of its busiest part."""

from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Array, significant
from snis_cli.damage.compression import quality_of
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator
from snis_cli.diagnosis.diagnose import diagnose
from snis_cli.diagnosis.estimator.jpeg import LUMA
from snis_cli.diagnosis.level_fit import SEARCH, Levels
from snis_cli.engine.likelihood_ratio import bounded_mean, log_likelihood_ratio
from snis_cli.index.model import Builtin, Index
from snis_cli.index.store import builtin_index
from snis_cli.patches import local_mean
from snis_cli.prior.degraded import degraded_index
from snis_cli.prior.model import seen_through
from snis_cli.prior.scanned import scanned
from snis_cli.restoration.blocks import Window
from snis_cli.restoration.gaussianise import gaussianised
from snis_cli.restoration.observation import observe
from snis_cli.restoration.pages.glance import finite_planes
from snis_cli.restoration.planning.registration import NoisyPlane

# The blurs of a scanner that are tried in turn, in pixels.
SOFTNESSES = (0.5, 0.75, 1.1, 1.6)
# Nats a patch by which print must beat the photographs.
CONVINCING = 0.5
# And by which sharp print may lose to the smooth prior, and softer print still be worth a try.
HOPELESS = 8.0
# Patches that are drawn. Blank ones fit anything that is white, so only the busier half count.
PATCHES = 800
# As a share of the range: no print is nearer to its examples.
GRAIN = 0.01
# Levels of 8 bits to which a JPEG's ink and paper are rounded, so that pages share their pairs.
INK_STEP, PAPER_STEP = 16, 3
# The levels of ink that are tried in turn under a blur, as shares of the paper's.
INKS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.75)
# Levels of paper within this share agree, and so do fits within so many nats a patch.
SAME_PAPER, SAME_FIT = 0.04, 2.0
# At this quantile of its brightness, even dense print shows bare paper.
BARE = 0.99


@dataclass(frozen=True)
class Trial:
    builtin: Builtin
    damage: Damage
    evidence: float
    """Nats a patch by which they beat the smooth prior."""


def print_for(
    part: Array, operator: Operator, softened: bool, forced: bool, own: Index | None
) -> tuple[Builtin, Levels | None] | None:
    """The examples, with the levels of ink and paper if those are settled here. They may be `softened`.

    None if the photographs fit better, unless print is `forced`. The user's `own` fonts are fitted in the
    same way. The noise flags are not asked, so that pasting an estimate back changes nothing.
    """
    window = Window.read([part], [None], (slice(0, len(part)), slice(0, part.shape[1])))

    def tried(builtin: Builtin, given: Damage) -> Trial:
        index = scanned(builtin, own)
        damage = diagnose(window.values[:, 0], window.known[:, 0], index, given)
        return Trial(builtin, damage, _evidence(window, damage, index))

    best, levels = tried(Builtin("print"), Damage(operator=operator)), None
    given = Damage(operator=operator, estimate=best.damage.estimate)
    if not (operator.is_identity or best.damage.illumination):
        # Blurred strokes never reach the ink's level, so only their shapes can tell it; given the paper's.
        levels = ink, peak = best.damage.noise.levels
        paper = float(np.quantile(local_mean(finite_planes(part).mean(axis=0), 7), BARE))
        if (missed := abs(peak - paper) > SAME_PAPER * paper) or ink:
            peak, trials = significant(paper, 3) if missed else peak, list[Trial]()
            for share in INKS:
                noise = Noise(black=significant(share * peak, 3), peak=peak)
                trials.append(tried(best.builtin, replace(given, noise=noise)))
                if len(trials) > 1 and trials[-1].evidence < trials[-2].evidence:
                    break
            best = max([*trials, best], key=lambda trial: trial.evidence + SAME_FIT * (trial is not best))
            levels = best.damage.noise.levels
            given = replace(given, noise=Noise(black=levels[0], peak=levels[1]))
        elif not own:
            levels = None
    if best.evidence < -HOPELESS and not forced:
        return None
    # Upside down, letters have much the same shapes, so only a clear gain counts.
    gains = [
        _evidence(window, best.damage, scanned(best.builtin, own), turns) - best.evidence
        for turns in (1, 2, 3)
    ]
    if max(gains) > CONVINCING:
        turned = Builtin("print", turns=1 + gains.index(max(gains)))
        best = tried(turned, given)
    for softness in SOFTNESSES if softened else ():
        softer = tried(replace(best.builtin, softness=softness), given)
        if softer.evidence < best.evidence + CONVINCING:
            break
        best = softer
    if not forced and best.evidence < max(_evidence(window, best.damage, builtin_index()), 0) + CONVINCING:
        return None
    ink, paper = best.damage.noise.levels
    ink, paper = round(ink / INK_STEP) * INK_STEP, 255 - round((255 - paper) / PAPER_STEP) * PAPER_STEP
    # Pairs have one level of paper.
    if operator.is_identity and part.dtype == np.uint8 and ink < paper and not best.damage.illumination:
        quality = quality_of(part @ LUMA if part.ndim == 3 else part.astype(np.float32))
        if quality:
            return replace(best.builtin, jpeg=(quality, ink, paper)), (ink, paper)
    return best.builtin, levels


def _evidence(window: Window, damage: Damage, index: Index, turns: int = 0) -> float:
    """Turning the patches back is quicker than turning the examples."""
    seen = observe(window, damage, index.patch_sets[0].size)
    plane = NoisyPlane.of(gaussianised(seen, seen.filled))
    examples = (index if damage.operator.is_identity else degraded_index(index, damage.operator)).patch_sets[
        0
    ]
    patches = plane.patches(examples.size, PATCHES)
    patches = patches[np.argsort(-patches.var(axis=1))[: PATCHES // 2]]
    patches = np.rot90(patches.reshape(len(patches), examples.size, -1), -turns, (1, 2)).reshape(
        patches.shape
    )
    prior, variance = seen_through(examples, plane.stabiliser, plane.spectrum), plane.sigma**2 + GRAIN**2
    return bounded_mean(log_likelihood_ratio(patches, variance, prior, damage.operator, SEARCH))
