"""The paper's sampler against brute force, and the three sampling methods on whole images."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from engine import oracle
from pictures import restored_by
from scipy import optimize, special

from snis_cli import Likelihood, RestoreSettings, SettingsError
from snis_cli.engine.posterior import Observed
from snis_cli.engine.snis import sampler
from snis_cli.engine.snis.baselines import Uniform
from snis_cli.engine.snis.draws import ExampleSampler
from snis_cli.engine.snis.sampler import Budget, Sampler
from snis_cli.restoration.assemble import Executor

METHODS = {
    "paper": RestoreSettings(method="paper", probes=60, samples=30, iterations=2),
    "uniform": RestoreSettings(method="uniform", samples=180),
    "exact": RestoreSettings(method="exact"),
}


def sample(kind, observed, budget, central=False):
    return Sampler(oracle.index().patch_sets[0], oracle.NOISES[kind], budget, central, seed=0)(observed)


@dataclass
class Problem:
    image: np.ndarray
    known: np.ndarray
    noise: Likelihood


def problem(kind="gaussian", masked=False):
    rng = np.random.default_rng(2)
    noisy = oracle.NOISES[kind].simulate(oracle.picture(9)[:17, 8:28] / 255, rng).astype(np.float32)
    return Problem(
        noisy, rng.random(noisy.shape) < (0.6 if masked else 1), replace(oracle.NOISES[kind], peak=1)
    )


def restored(given, settings, **executor):
    return restored_by(Executor(**executor), given.image, oracle.index(), given.noise, ~given.known, settings)


@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize(("kind", "masked"), oracle.CASES)
def test_the_sampler_converges_to_the_posterior(kind, masked, central):
    observed = oracle.observe(kind, masked)
    found = [sample(kind, observed, Budget(3 * n, n, 2), central) for n in (5, 100, 5000)]
    errors = [oracle.error(posterior, kind, observed) for posterior in found]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < (4e-3 if kind == "none" else 1e-3)
    assert np.abs(found[2].variances - oracle.posterior(kind, observed)[1]).mean() < 1e-4


def test_draws_that_far_outnumber_the_probes_are_weighted_rightly():
    observed = oracle.observe("gaussian", True)
    found = sample("gaussian", observed, Budget(400, 20_000, 1))
    # The median, as no number of draws makes up for a cluster that the probes missed.
    assert np.median(np.abs(found.means - oracle.posterior("gaussian", observed)[0])) < 5e-4


def test_the_sampler_is_nearer_than_uniform_at_the_same_budget():
    observed, budget = oracle.observe("gaussian", False, count=300), Budget(100, 100, 2)
    uniform = Uniform(oracle.index().patch_sets[0], oracle.NOISES["gaussian"], budget.total, seed=0)(observed)
    errors = [
        oracle.error(it, "gaussian", observed) for it in (sample("gaussian", observed, budget), uniform)
    ]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("central", [False, True])
def test_the_mixture_maximises_the_papers_objective(central, monkeypatch):
    """The first mixture that the sampler forms, against a numerical search on the same probes."""
    seen = {}

    def spy(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: seen.setdefault(name, original(*given)))

    spy(ExampleSampler, "from_prior")
    spy(sampler, "optimal_mixture")
    patch_set, observed = (
        oracle.index().patch_sets[0],
        Observed(np.linspace(0.2, 0.7, 9, dtype=np.float32)[None]),
    )
    sample("gaussian", observed, Budget(200, 10, 1), central)

    probes = patch_set.patches(patch_set.corners[seen["from_prior"]]).astype(float)
    clusters = np.repeat(np.arange(7), np.diff(patch_set.cluster_starts))[seen["from_prior"]]
    likelihoods = special.softmax(oracle.log_likelihoods("gaussian", observed, probes)[0])
    gaps = np.abs(probes - observed.patches)[:, [4] if central else slice(None)]

    def objective(mixture):
        return np.sqrt(gaps * (likelihoods * (mixture / patch_set.clusters.shares)[clusters])[:, None]).sum()

    best = optimize.minimize(lambda logits: -objective(special.softmax(logits)), np.zeros(7), tol=1e-10)
    mixture = seen["optimal_mixture"][0]
    assert np.sort(mixture)[-2] > 0.02
    assert objective(mixture) >= -best.fun - 1e-6
    np.testing.assert_allclose(mixture, special.softmax(best.x), atol=1e-4)


def test_draw_counts_follow_the_mixture_and_add_up():
    mixture = np.random.default_rng(0).dirichlet(np.full(40, 0.3), 50)
    counts = sampler.draw_counts(mixture, 17)
    assert (counts.sum(axis=1) == 17).all()
    assert np.abs(counts - 17 * mixture).max() < 1


def test_draws_follow_the_weights_within_their_own_cluster():
    patch_set = oracle.index().patch_sets[0]
    drawn, clusters = ExampleSampler(patch_set).from_clusters(np.full((1, 7), 5000), np.array([0.4]))
    labels = np.repeat(np.arange(7), np.diff(patch_set.cluster_starts))
    np.testing.assert_array_equal(labels[drawn], clusters)
    expected = 5000 * patch_set.weights / np.bincount(labels, patch_set.weights)[labels]
    assert np.abs(np.bincount(drawn[0], minlength=len(labels)) - expected).max() <= 1


def test_weights_survive_a_patch_far_from_every_example():
    observed = Observed(np.full((1, 9), 500, np.float32))
    found = sample("none", observed, Budget(8000, 100, 2))
    assert found.means.sum() == pytest.approx(oracle.EXAMPLES.sum(axis=1).max(), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "masked"), [("gaussian", False), ("poisson", True)])
def test_tiles_and_jobs_change_nothing(method, kind, masked):
    given = problem(kind, masked)
    whole, tiled = restored(given, METHODS[method]), restored(given, METHODS[method], tile_values=100)
    np.testing.assert_allclose(tiled.mean, whole.mean, atol=1e-5)
    np.testing.assert_allclose(tiled.deviation**2, whole.deviation**2, atol=1e-5)
    np.testing.assert_array_equal(restored(given, METHODS[method], tile_values=100, jobs=3).mean, tiled.mean)


@pytest.mark.parametrize("method", ["paper", "uniform"])
def test_the_seed_changes_the_draws(method):
    first, second = (restored(problem(), replace(METHODS[method], seed=seed)).mean for seed in (0, 1))
    assert np.abs(first - second).max() > 0.01


def posterior_patches(given):
    windows = np.lib.stride_tricks.sliding_window_view(given.image, (3, 3))
    return oracle.posterior("gaussian", Observed(windows.reshape(-1, 9)))[0].reshape(windows.shape)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        (METHODS["exact"], 1e-5),
        (RestoreSettings(method="paper", probes=6000, samples=3000), 1e-2),
        (RestoreSettings(method="uniform", samples=100_000), 4e-3),
    ],
)
def test_central_pixels_come_from_their_own_patch(settings, tolerance):
    means = posterior_patches(problem())
    found = restored(problem(), replace(settings, estimate="center")).mean
    np.testing.assert_allclose(found[1:-1, 1:-1], means[:, :, 1, 1], atol=tolerance)
    np.testing.assert_allclose(found[0, 1:-1], means[0, :, 0, 1], atol=tolerance)


def test_whole_patches_are_plainly_averaged_at_stride_two():
    means = posterior_patches(problem())
    total, count = np.zeros((2, 17, 20))
    for top in range(0, 15, 2):
        for left in [*range(0, 17, 2), 17]:
            total[top : top + 3, left : left + 3] += means[top, left]
            count[top : top + 3, left : left + 3] += 1
    np.testing.assert_allclose(restored(problem(), METHODS["exact"]).mean, total / count, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", oracle.NOISES)
def test_the_middle_of_a_large_hole_gets_the_prior(method, kind):
    given = problem(kind)
    given.known[3:14, 3:14] = False
    found = restored(given, METHODS[method])
    assert np.isfinite(found.mean).all() and np.isfinite(found.deviation).all()
    assert found.mean[8, 8] == pytest.approx(oracle.EXAMPLES.mean(), abs=0.02)
    assert found.deviation[8, 8] ** 2 == pytest.approx(oracle.EXAMPLES.var(), rel=0.3)
    if kind == "none":
        np.testing.assert_array_equal(found.mean[given.known], given.image[given.known])


def test_colour_goes_by_channel():
    grey = problem(masked=True)
    colour = Problem(
        np.dstack([grey.image * 0.5, grey.image, 1 - grey.image]), np.dstack([grey.known] * 3), grey.noise
    )
    found = restored(colour, METHODS["paper"]).mean
    np.testing.assert_array_equal(found[..., 1], restored(grey, METHODS["paper"]).mean)


class Gaussian(Likelihood):
    """The oracle's Gaussian noise, split into other terms than `Noise` splits it."""

    peak = 1

    def statistics(self, observed):
        return [observed, np.ones_like(observed)]

    def parameters(self, clean):
        return [clean / 0.12**2, -0.5 * (clean / 0.12) ** 2]

    def bias(self, clean):
        return np.zeros_like(clean)


@pytest.mark.parametrize("method", METHODS)
def test_a_likelihood_of_ones_own_gives_the_weights(method):
    given = problem(masked=True)
    own = replace(given, noise=Gaussian())
    np.testing.assert_allclose(
        restored(own, METHODS[method]).mean, restored(given, METHODS[method]).mean, atol=1e-4
    )


def test_a_budget_beyond_memory_is_refused():
    with pytest.raises(SettingsError, match="--iterations"):
        restored(problem(), RestoreSettings(method="paper", probes=10**7))
