import numpy as np
import pytest
from scipy import stats

import bayesfilm as bf
from bayesfilm.problem.noise import NoiseDensity

RANDOM = np.random.default_rng(0)
READINGS = bf.Readings(
    time=RANDOM.uniform(0, 3, 12),
    value=RANDOM.uniform(1, 2, 12),
    position=np.tile([0.1, 0.2], 6),
    replicate=np.repeat(["A", "B"], 6),
    sd=RANDOM.uniform(0.1, 0.3, 12),
)
PREDICTED, OBSERVED = RANDOM.uniform(1, 2, 12), READINGS.value
SAME_SERIES = np.equal.outer(READINGS.replicate, READINGS.replicate) & np.equal.outer(
    READINGS.position, READINGS.position
)
CORRELATION = SAME_SERIES * np.exp(-np.abs(np.subtract.outer(READINGS.time, READINGS.time)) / 0.8)
CORRELATED = bf.Noise(0.2, relative=0.1, correlation_time=0.8)
COVARIANCE = CORRELATION * np.outer(*[np.hypot(0.2, 0.1 * PREDICTED)] * 2)

INDEPENDENT = [
    (bf.Noise(0.2), stats.norm(PREDICTED, 0.2)),
    (bf.Noise(relative=0.1), stats.norm(PREDICTED, 0.1 * PREDICTED)),
    (bf.Noise(0.2, 0.1), stats.norm(PREDICTED, np.hypot(0.2, 0.1 * PREDICTED))),
    (bf.Noise(sd_column="sd"), stats.norm(PREDICTED, READINGS.sd)),
    (bf.Noise(0.2, distribution="lognormal"), stats.lognorm(0.2, scale=PREDICTED)),
    (bf.Noise(0.2, distribution="student-t", dof=3), stats.t(3, PREDICTED, 0.2)),
]


def total(noise):
    residuals, constants = NoiseDensity(noise, READINGS).squares(PREDICTED, OBSERVED, noise.levels)
    return np.sum(constants - residuals**2 / 2)


def draws(noise, count):
    predicted = np.tile(PREDICTED, (count, 1))
    return NoiseDensity(noise, READINGS).draw(predicted, noise.levels, np.random.default_rng(1))


@pytest.mark.parametrize(("noise", "reference"), INDEPENDENT)
def test_independent_noise_matches_scipy(noise, reference):
    pointwise = NoiseDensity(noise, READINGS).pointwise(PREDICTED, OBSERVED, noise.levels)
    np.testing.assert_allclose(pointwise, reference.logpdf(OBSERVED))
    assert total(noise) == pytest.approx(pointwise.sum())
    assert stats.kstest(reference.cdf(draws(noise, 2000)).ravel(), "uniform").pvalue > 0.001


def test_correlated_noise_matches_the_dense_gaussian():
    joint = stats.multivariate_normal(PREDICTED, COVARIANCE).logpdf(OBSERVED)
    assert total(CORRELATED) == pytest.approx(joint)
    others = [
        stats.multivariate_normal(PREDICTED[rest], COVARIANCE[np.ix_(rest, rest)]).logpdf(
            OBSERVED[rest]
        )
        for rest in ~np.eye(12, dtype=bool)
    ]
    density = NoiseDensity(CORRELATED, READINGS)
    pointwise = density.pointwise(PREDICTED[None], OBSERVED, CORRELATED.levels)
    np.testing.assert_allclose(pointwise[0], joint - np.array(others))


def test_correlated_lognormal_noise_is_gaussian_in_the_logarithm():
    noise = bf.Noise(0.2, distribution="lognormal", correlation_time=0.8)
    logs = stats.multivariate_normal(np.log(PREDICTED), 0.04 * CORRELATION)
    assert total(noise) == pytest.approx(logs.logpdf(np.log(OBSERVED)) - np.log(OBSERVED).sum())


def test_correlated_draws_have_the_stated_correlation():
    measured = np.corrcoef(draws(CORRELATED, 20_000).T)
    np.testing.assert_allclose(measured, CORRELATION, atol=4.5 / np.sqrt(20_000))


@pytest.mark.parametrize(
    ("noise", "readings", "message"),
    [
        (CORRELATED, bf.Readings([1, 1], [1, 2]), "replicate column"),
        (bf.Noise(1, distribution="lognormal"), bf.Readings([1, 2], [1, 0]), "at time 2"),
        (bf.Noise(sd_column="error"), bf.Readings([1, 2], 1, sd=[1, 0]), "positive sd"),
    ],
)
def test_readings_that_the_noise_cannot_describe_are_refused(noise, readings, message):
    with pytest.raises(bf.InputError, match=message):
        noise.check(readings)
