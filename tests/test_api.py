"""The package as a Python user meets it: public names only."""

import subprocess
import sys

import numpy as np
import pytest
from pictures import PAGE, holes, noisy, rms, text_index

import snis_cli
from snis_cli import IndexSettings, Likelihood, Noise, RestoreSettings, SettingsError, SnisError, restore

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CLEAN = 40 + PAGE[:64, :64] * (200 / 255)


class Speckle(Likelihood):
    """`y = x * Gamma(looks, 1 / looks)`."""

    looks, black, peak = 4, 40.0, 240.0

    def statistics(self, observed):
        return [observed]

    def parameters(self, clean):
        return [-self.looks / clean]

    def bias(self, clean):
        return -self.looks * np.log(clean)


def speckled():
    return CLEAN * np.random.default_rng(0).gamma(Speckle.looks, 1 / Speckle.looks, CLEAN.shape)


def test_the_public_names_are_exactly_those_listed():
    names = {}
    exec("from snis_cli import *", names)
    assert sorted(set(names) - {"__builtins__"}) == dir(snis_cli) == sorted(snis_cli.__all__)
    assert all(names[name].__name__ == name and names[name].__doc__ for name in snis_cli.__all__)
    assert not hasattr(snis_cli, "Guided")


def test_importing_the_package_loads_no_numpy():
    subprocess.run(
        [sys.executable, "-c", "import sys, snis_cli; sys.exit('numpy' in sys.modules)"], check=True
    )


def test_a_likelihood_of_ones_own_beats_the_nearest_gaussian():
    image = speckled()
    gaussian = Noise(sigma=rms(image, CLEAN), black=40, peak=240)
    own, nearest = (rms(restore(image, text_index(), model).image, CLEAN) for model in (Speckle(), gaussian))
    assert own < 0.85 * nearest
    assert own < 0.7 * CLEAN.std()


def test_a_likelihood_of_ones_own_takes_a_mask():
    mask = holes(CLEAN.shape, 0.2)
    result = restore(np.where(mask, 1e4, speckled()), text_index(), Speckle(), mask=mask)
    assert rms(result.image, CLEAN) < 0.8 * CLEAN.std()


def test_a_likelihood_that_gives_nan_is_refused():
    class Broken(Speckle):
        def bias(self, clean):
            return np.full_like(clean, np.nan)

    with np.errstate(divide="ignore"), pytest.raises(SnisError, match="not a number"):
        restore(speckled(), text_index(), Broken(), settings=RestoreSettings(method="uniform", samples=20))


def test_the_result_names_the_noise_and_reports_progress():
    steps = []
    result = restore(noisy(PAGE, 20), text_index(), progress=lambda *step: steps.append(step))
    assert result.noise.sigma == pytest.approx(20, rel=0.1)
    assert result.uncertainty.shape == PAGE.shape
    assert len(steps) > 1 and steps == sorted(steps) and steps[-1][0] == steps[-1][1]
    again = restore(noisy(PAGE, 20), text_index(), result.noise, uncertainty=False)
    assert again.uncertainty is None
    assert np.array_equal(again.image, result.image)


def test_numpy_numbers_and_lists_serve_as_settings(tmp_path):
    plain = Noise(sigma=20.0, peak=255.0, correlation_x=(0.25,))
    loose = Noise(sigma=np.uint8(20), peak=np.uint8(255), correlation_x=[0.25])
    results = [restore(noisy(PAGE, 20), text_index(), noise).image for noise in (plain, loose)]
    assert np.array_equal(*results)
    settings = IndexSettings(list(np.array([4])), np.int64(3), seed=np.int64(5))
    snis_cli.save_index(snis_cli.build_index([PAGE], settings), tmp_path / "index.h5")
    assert snis_cli.open_index(tmp_path / "index.h5").seed == 5


@pytest.mark.parametrize(
    "image",
    [np.ones(9), np.ones((9, 9, 4)), np.ones((2, 9, 9, 3)), np.ones((0, 9)), np.ones((9, 9), complex)],
)
def test_what_is_no_image_is_refused(image):
    with pytest.raises(SnisError, match=r"shape|type"):
        restore(image, text_index())
    with pytest.raises(SnisError, match=r"shape|type"):
        snis_cli.build_index([image])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: restore(PAGE, text_index(), 20), "not a noise model"),
        (lambda: restore(PAGE, text_index(), jobs=0), "--jobs"),
        (lambda: snis_cli.build_index([PAGE], jobs=0), "--jobs"),
        (lambda: RestoreSettings(method="bm3d"), "--method"),
        (lambda: RestoreSettings(stride=0), "--stride"),
        (lambda: RestoreSettings(probes=5), "--method paper"),
        (lambda: RestoreSettings(method="exact", samples=5), "--samples"),
        (lambda: RestoreSettings(method="uniform", samples=10**7), "--method exact"),
        (lambda: RestoreSettings(estimate="center", stride=2), "--stride"),
        (lambda: IndexSettings(patch_sizes=(1,)), "--patch-size"),
        (lambda: IndexSettings(patch_sizes=(2, 3, 4, 5, 6)), "--patch-size"),
        (lambda: IndexSettings(patch_sizes=(4.5,)), "--patch-size"),
        (lambda: IndexSettings(clusters=0), "--clusters"),
        (lambda: IndexSettings(max_patches=10**9), "--max-patches"),
        (lambda: IndexSettings(clustering="em"), "--clustering"),
    ],
)
def test_bad_settings_name_their_flag(make, cause):
    with pytest.raises(SettingsError, match=cause):
        make()
