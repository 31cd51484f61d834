import numpy as np
import pytest
from scipy import stats

import bayesfilm as bf
from bayesfilm.problem.priors import CutPrior

FAMILIES = [
    (bf.LogNormal(2, 0.7, shift=0.3), stats.lognorm(0.7, 0.3, 2)),
    (bf.LogUniform(0.1, 30), stats.loguniform(0.1, 30)),
    (bf.Uniform(-1, 4), stats.uniform(-1, 5)),
    (bf.Normal(0.5, 2), stats.norm(0.5, 2)),
    (bf.Normal(-4, 1), stats.norm(-4, 1)),
    (bf.HalfNormal(3), stats.halfnorm(0, 3)),
    (bf.Gamma(2.5, 0.8), stats.gamma(2.5, 0, 0.8)),
]


@pytest.mark.parametrize("lower", [-np.inf, 1.0])
@pytest.mark.parametrize(("prior", "reference"), FAMILIES)
def test_cut_priors_match_scipy(prior, reference, lower):
    cut, z = CutPrior(prior, lower), np.linspace(-4, 4, 17)
    kept = reference.sf(lower)
    parameter = cut.from_score(z)
    np.testing.assert_allclose(
        parameter, reference.isf(kept * stats.norm.sf(z)), rtol=1e-8, atol=1e-14
    )
    np.testing.assert_allclose(cut.to_score(parameter), z, atol=1e-7)
    density = reference.logpdf(parameter) - np.log(kept)
    np.testing.assert_allclose(cut.log_density(parameter), density, atol=1e-9)


@pytest.mark.parametrize(("prior", "reference"), FAMILIES)
def test_there_is_no_density_outside_the_range(prior, reference):
    outside = np.array([0.5, -3, np.nan, reference.support()[1] + 1])
    assert (CutPrior(prior, 1.0).log_density(outside) == -np.inf).all()


@pytest.mark.parametrize(
    "build", [lambda: bf.LogNormal(0, 1), lambda: bf.Uniform(2, 1), lambda: bf.Normal("1", 1)]
)
def test_bad_arguments_are_refused(build):
    with pytest.raises(bf.InputError):
        build()
