"""One contract for every noise, with and without a mask, in grey and colour, and whether examples fit."""

from functools import cache

import numpy as np
import pytest
from pictures import holes, rms, text_index
from skimage import data

from snis_cli import IndexSettings, Likelihood, Noise, build_index, restore
from snis_cli.index.store import builtin_index
from snis_cli.restoration.passes import context

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SCENE = data.stereo_motorcycle()[0].clip(10)
CLEAN = SCENE[180:252, 380:452]
BLURRED = tuple(np.exp(-(np.arange(1, 4) ** 2) / (4 * 0.8**2)))


class Speckle(Likelihood):
    looks, peak = 30, 255

    def statistics(self, observed):
        return [observed]

    def parameters(self, clean):
        return [-self.looks / np.maximum(clean, 1)]

    def bias(self, clean):
        return -self.looks * np.log(np.maximum(clean, 1))

    def simulate(self, clean, rng):
        return clean * rng.gamma(self.looks, 1 / self.looks, clean.shape)


NOISES = {
    "gaussian": Noise(sigma=20, peak=255),
    "poisson": Noise(gain=5, peak=255),
    "few photons": Noise(gain=50, peak=255),
    "poisson-gaussian": Noise(gain=3, sigma=10, peak=255),
    "correlated": Noise(sigma=20, correlation_x=BLURRED, correlation_y=BLURRED, peak=255),
    "own": Speckle(),
    "none": Noise("none", peak=255),
}
CASES = [(name, masked) for name in NOISES for masked in (False, True) if masked or name != "none"]


@cache
def fitting_index():
    return build_index([SCENE[100:400, 100:370]], IndexSettings((8,), clusters=40), jobs=1)


@pytest.mark.parametrize("fits", [True, False], ids=["fitting", "unfitting"])
@pytest.mark.parametrize("colour", [False, True], ids=["grey", "colour"])
@pytest.mark.parametrize(("name", "masked"), CASES)
def test_the_contract(name, masked, colour, fits, monkeypatch):
    clean, noise = CLEAN if colour else CLEAN.mean(axis=2), NOISES[name]
    index, mask = fitting_index() if fits else text_index(), holes(clean.shape[:2], 0.3 * masked)
    noisy = noise.simulate(clean, np.random.default_rng(0))
    damaged = noisy.copy()
    damaged[mask] = 0
    used, patch_set = set(), context.Context.patch_set
    monkeypatch.setattr(
        context.Context, "patch_set", lambda *call: used.add(call[0].index) or patch_set(*call)
    )
    result = restore(damaged, index, noise, mask=mask if masked else None, jobs=1)

    scored = mask if name == "none" else ...
    errors = (result.image - clean)[scored]
    # Missing pixels have no error to improve on, so the picture's own contrast stands in.
    before = np.sqrt(rms(noisy, clean) ** 2 + masked * (clean.std() / 4) ** 2)
    assert rms(errors) < 0.85 * before
    assert abs(errors.mean()) < 0.15 * before
    coverage = np.mean(np.abs(errors) <= 1.96 * result.uncertainty[scored])
    assert 0.9 <= coverage <= 0.985

    rejected = any("built-in photographs were used" in warning for warning in result.warnings)
    assert len(result.warnings) == rejected == (not fits)
    outdone = result.plan["examples"]["outdone"]
    assert result.plan["examples"]["source"] == ("built-in" if rejected or outdone else "index")
    assert used == {builtin_index() if rejected or outdone else index}
    passes = result.plan["passes"]
    assert any(step.get("pixels") == "missing" for step in passes) == masked
    assert any(step["kind"] == "denoise" for step in passes) == (name != "none")
    assert any(step.get("own_likelihood", False) for step in passes) == (name == "own")
    # Under a noise that bends the tones most, the built-in examples may serve better, which is no fault.
    assert not outdone or name in ("few photons", "own")


@pytest.mark.parametrize("looks", [1, 30])
def test_a_users_likelihood_is_no_worse_than_the_estimated_noise(looks):
    clean, speckle = data.camera()[100:228, 150:278].clip(5), Speckle()
    speckle.looks = looks
    noisy = speckle.simulate(clean, np.random.default_rng(0))
    own, blind = (rms(restore(noisy, None, noise).image, clean) for noise in (speckle, Noise(peak=255)))
    assert own < 1.06 * blind


def test_noise_that_follows_the_level_is_not_taken_for_unequal_channels_or_a_map():
    noisy = Speckle().simulate(CLEAN, np.random.default_rng(0))
    noise = restore(noisy, fitting_index(), Noise(peak=255), jobs=1).noise
    assert (noise.kind, noise.field) == ("speckle", None)
    assert noise.looks == pytest.approx(Speckle.looks, rel=0.25)
