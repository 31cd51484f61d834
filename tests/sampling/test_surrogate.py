"""A surrogate must save solves when it is good, and cost only time when it is not."""

from dataclasses import replace

import numpy as np
import pytest
from local_cluster import local_cluster
from scipy import stats
from support import line_posterior, line_problem

import bayesfilm as bf
from bayesfilm.execution.workers import Workers
from bayesfilm.sampling import adaptation, arviz_compat, sampler, solves
from bayesfilm.sampling.inference import infer
from bayesfilm.sampling.polynomial import fit_polynomial
from bayesfilm.sampling.surrogate import NO_MESH, Surrogate, TrainingSet

MEAN, COVARIANCE = line_posterior()
SD = np.sqrt(np.diag(COVARIANCE))


def dear_line():
    """The straight line, on a mesh that makes a surrogate worth having."""
    return line_problem().replace(solver=bf.Solver(cells=40, steps=100))


def assert_exact(inference):
    theta = inference.posterior.space.from_scores(inference.samples.z)
    standard = (theta[..., 1] - MEAN[1]) / SD[1]
    assert inference.samples.convergence.converged
    for draws, expected in ((standard, 0), (standard**2, 1), (standard > 1.5, stats.norm.sf(1.5))):
        assert abs(draws.mean() - expected) < 4 * arviz_compat.mcse_mean(draws.astype(float))


@pytest.fixture(scope="module")
def line():
    return infer(dear_line())


def test_a_good_surrogate_leaves_about_one_solve_for_each_draw(line):
    samples = line.samples
    assert_exact(line)
    assert samples.kernel.surrogate.level == NO_MESH
    assert (samples.warm_up_tally + samples.tally).sum() < 2.5 * samples.convergence.ess_bulk.min()
    cheap = samples.surrogate.evaluate(samples.solved.z)
    np.testing.assert_allclose(cheap.log_likelihood, samples.solved.log_likelihood, atol=0.01)


def shifted(theta):
    """In the bulk: its slopes are all one sd too high."""
    return theta - COVARIANCE[1] / SD[1]


def blind(theta):
    """In a tail: slopes over 1.5 sd above the mean seem to fit very badly."""
    return theta + 5 * (theta[:, 1:] > MEAN[1] + 1.5 * SD[1])


def spoil_the_surrogate(monkeypatch, error, noticed):
    predict = Surrogate.predict

    def wrong(self, solves, theta):
        return predict(self, solves, theta if self.exact else error(theta))

    monkeypatch.setattr(Surrogate, "predict", wrong)
    if not noticed:
        monkeypatch.setattr(adaptation, "_STRIKES", np.inf)
        monkeypatch.setattr(sampler, "_MAX_RUNS", 1)


@pytest.mark.parametrize("error", [shifted, blind])
@pytest.mark.parametrize("noticed", [True, False])
def test_a_surrogate_made_wrong_leaves_the_posterior_exact(error, noticed, monkeypatch):
    spoil_the_surrogate(monkeypatch, error, noticed)
    inference = infer(dear_line(), ess=1500)
    assert_exact(inference)
    assert noticed or not inference.samples.kernel.surrogate.exact


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 9))
def test_a_short_run_does_not_leave_out_a_tail_that_the_surrogate_misses(seed, monkeypatch):
    spoil_the_surrogate(monkeypatch, blind, noticed=False)
    assert_exact(infer(dear_line(), ess=1500, seed=seed))


def test_a_run_that_is_stopped_before_it_has_weighed_such_a_tail_says_so(monkeypatch):
    spoil_the_surrogate(monkeypatch, blind, noticed=False)
    problems = infer(dear_line(), max_solves=8000).samples.convergence.problems
    assert "still finding regions" in problems[-1]


def test_a_fair_surrogate_is_kept_when_the_next_is_worse(monkeypatch):
    best_surrogate, predict, fitted = TrainingSet.best_surrogate, Surrogate.predict, []

    def remembered(*arguments, **options):
        fitted.append(best_surrogate(*arguments, **options))
        return fitted[-1]

    def wrong_after_the_first(self, solves, theta):
        spoilt = not self.exact and any(self is later for later in fitted[1:])
        return predict(self, solves, shifted(shifted(theta)) if spoilt else theta)

    monkeypatch.setattr(TrainingSet, "best_surrogate", remembered)
    monkeypatch.setattr(Surrogate, "predict", wrong_after_the_first)
    inference = infer(dear_line())
    assert_exact(inference)
    assert len(fitted) > 1
    assert inference.samples.kernel.surrogate is fitted[0]


def test_a_proposal_that_is_too_narrow_learns_from_the_run_that_sticks(monkeypatch):
    boosted, lessons = adaptation.boosted, []

    def narrow_at_first(proposal, target, s, drawn, random):
        if drawn:
            shear, mixture = proposal.parts[0]
            squeezed = mixture.transport._replace(spread=mixture.transport.spread / 10)
            return replace(proposal, parts=[(shear, replace(mixture, transport=squeezed))])
        lessons.append(s)
        return boosted(proposal, target, s, drawn, random)

    monkeypatch.setattr(adaptation, "boosted", narrow_at_first)
    inference = infer(line_problem(), ess=4000)
    assert_exact(inference)
    assert lessons
    monkeypatch.setattr(sampler, "_MAX_RUNS", 1)
    spent = int((inference.samples.warm_up_tally + inference.samples.tally).sum())
    unlearned = infer(line_problem(), ess=4000, max_solves=spent).samples.convergence
    assert unlearned.ess_bulk.min() < inference.samples.convergence.ess_bulk.min() / 2


def test_a_step_is_cut_into_tasks_for_many_workers_with_the_same_draws(line, monkeypatch):
    monkeypatch.setattr(solves, "_WORK_PER_TASK", 1)
    as_finished, counts = Workers.as_finished, []

    def counted(self, function, tasks):
        counts.append(len(tasks))
        return as_finished(self, function, tasks)

    monkeypatch.setattr(Workers, "as_finished", counted)
    np.testing.assert_allclose(infer(dear_line(), workers=3).samples.z, line.samples.z, atol=1e-6)
    assert counts.count(16) >= line.samples.steps


@pytest.mark.slow
def test_a_cluster_gives_the_same_draws():
    with local_cluster() as address:
        spread = bf.fit(dear_line(), scheduler=address, workers=1)
    assert spread.draws().equals(bf.fit(dear_line(), workers=1).draws())


def test_a_polynomial_finds_its_degree_and_its_errors_are_those_of_refitting():
    random = np.random.default_rng(0)
    x, weights = random.standard_normal((60, 2)) * [1, 50], random.uniform(0.5, 1, 60)
    y = np.column_stack([x[:, 0] ** 2 * x[:, 1] / 50, x[:, 0]])
    y += 0.01 * random.standard_normal(y.shape)
    polynomial, errors = fit_polynomial(x, y, weights, np.ones(60), bounded=False)
    assert polynomial.degree == 3
    np.testing.assert_allclose(polynomial(np.array([[2.0, 50]])), [[4, 2]], atol=0.03)
    design = np.column_stack(
        [x[:, 0] ** i * (x[:, 1] / 50) ** j for i in range(4) for j in range(4 - i)]
    )
    refitted = np.linalg.lstsq((design * weights[:, None])[1:], (y * weights[:, None])[1:])[0]
    assert errors[0] == pytest.approx(np.sum((design[0] @ refitted - y[0]) ** 2), rel=1e-4)
