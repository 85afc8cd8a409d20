"""`exact` and `uniform` against brute force."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from engine import oracle
from scipy import special

from snis_cli.engine.snis.baselines import BATCH, Exact, Uniform


def test_the_examples_have_copies_unequal_clusters_and_several_batches():
    patch_set = oracle.index().patch_sets[0]
    assert patch_set.weights.sum() == len(oracle.EXAMPLES)
    assert patch_set.weights.max() > 500
    assert patch_set.clusters.shares.max() > 4 * patch_set.clusters.shares.min()
    assert len(patch_set.corners) > BATCH


@pytest.mark.parametrize(("kind", "masked"), oracle.CASES)
def test_exact_is_the_posterior(kind, masked):
    observed = oracle.observe(kind, masked)
    found = Exact(oracle.index().patch_sets[0], oracle.NOISES[kind])(observed)
    means, variances = oracle.posterior(kind, observed)
    # Without noise the log weights reach 1e5, of which float32 keeps two decimal places.
    np.testing.assert_allclose(found.means, means, atol=1e-3 if kind == "none" else 1e-5)
    np.testing.assert_allclose(found.variances, variances, atol=1e-5, rtol=1e-3 if kind == "none" else 1e-7)


def test_exact_gives_the_evidence():
    observed, noise = oracle.observe("gaussian", False), oracle.NOISES["gaussian"]
    found = Exact(oracle.index().patch_sets[0], noise)(observed)
    densities = oracle.log_likelihoods("gaussian", observed, oracle.EXAMPLES)
    evidence = special.logsumexp(densities, axis=1) - np.log(len(oracle.EXAMPLES))
    in_y_alone = oracle.log_likelihoods("gaussian", observed, np.zeros((1, oracle.SIZE**2)))[:, 0]
    np.testing.assert_allclose(found.log_evidence, evidence - in_y_alone, atol=1e-3)


def test_the_memory_of_exact_does_not_follow_the_examples():
    patch_set = oracle.index().patch_sets[0]
    large = replace(
        patch_set, corners=np.tile(patch_set.corners, 100), weights=np.tile(patch_set.weights, 100)
    )
    observed, peaks = oracle.observe("gaussian", False), []
    for engine in [Exact(examples, oracle.NOISES["gaussian"]) for examples in (patch_set, large)]:
        tracemalloc.start()
        engine(observed)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(("kind", "masked"), oracle.CASES)
def test_uniform_converges_to_the_posterior_mean(kind, masked):
    observed, patch_set = oracle.observe(kind, masked), oracle.index().patch_sets[0]
    errors = [
        oracle.error(Uniform(patch_set, oracle.NOISES[kind], samples, seed=0)(observed), kind, observed)
        for samples in (30, 1000, 100_000)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 5e-4
