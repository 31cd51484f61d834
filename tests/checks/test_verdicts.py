import numpy as np
import pytest

from bayesfilm.checks.verdicts import sd_in_prior_scores, verdict
from bayesfilm.checks.wording import interval, listed, number


@pytest.mark.parametrize(
    ("sd", "expected"),
    [
        (0.5, "identified"),
        (0.51, "weak"),
        (0.86, "weak"),
        (0.87, "prior"),
        (2, "prior"),
        (np.nan, "prior"),
    ],
)
def test_thresholds(sd, expected):
    assert verdict(sd) == expected


@pytest.mark.parametrize("transform", [np.exp, np.sinh, lambda z: 7 - 3 * z])
def test_contraction_of_a_quantity_does_not_depend_on_how_it_is_expressed(transform):
    prior, unit = np.random.default_rng(0).normal(size=(2, 100_000))
    sd = sd_in_prior_scores(transform(0.5 + 0.4 * unit), transform(prior))
    assert sd == pytest.approx(0.4, rel=0.03)


def test_a_wide_posterior_beyond_every_prior_draw_is_not_taken_for_a_narrow_one():
    prior, unit = np.random.default_rng(0).normal(size=(2, 100_000))
    assert sd_in_prior_scores(10 + unit, prior) == pytest.approx(1, rel=0.1)


def test_a_constant_or_missing_quantity_has_no_contraction():
    assert np.isnan(sd_in_prior_scores(np.ones(100), np.ones(100)))
    assert np.isnan(sd_in_prior_scores(np.full(100, np.nan), np.arange(100.0)))


def test_wording():
    values = (0.05161, 1234.5, 9.996, 2.5e-9, 0, None, np.nan)
    assert [number(x) for x in values] == ["0.0516", "1234", "10.0", "2.50e-9", "0", "–", "–"]
    assert interval(1.00012, 1.00034) == "1.0001 to 1.0003"
    assert (interval(None, 2), interval(2, None)) == ("below 2.00", "above 2.00")
    assert (listed("a"), listed("abc"), listed("abcde", 3)) == (
        "a",
        "a, b and c",
        "a, b and 3 more",
    )
