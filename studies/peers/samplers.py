"""Other samplers on bayesfilm's own log posterior, each solving in batches and given a time limit.

The chains start beside the MAP and work in the logarithms of the parameters, and the search
for the MAP is not charged to them.
"""

import time
import warnings
from typing import NamedTuple

import emcee
import numpy as np
import xarray as xr
from scipy import special

import bayesfilm as bf

_WALKERS, _PINTS_CHAINS = 64, 16


class Outcome(NamedTuple):
    """An unfinished run fell short of the target, and a short chain flatters its own ESS."""

    ess: float
    solves: int
    seconds: float
    finished: bool


class _InLogs:
    """The log posterior in log(parameter - shift), counting its solves."""

    def __init__(self, problem: bf.Problem) -> None:
        self.log_posterior, self.solves = bf.log_posterior(problem), 0
        self.shift = np.array([unknown.prior.shift for unknown in problem.unknowns.values()])
        best = bf.fit_map(problem, workers=1).table()["map"].to_numpy()
        self.centre = np.log(best - self.shift)

    def __call__(self, logs: np.ndarray) -> np.ndarray:
        self.solves += len(logs)
        with np.errstate(over="ignore"):
            return self.log_posterior(np.exp(logs) + self.shift) + logs.sum(axis=1)

    def start(self, count: int) -> np.ndarray:
        scatter = np.random.default_rng(0).standard_normal((count, self.centre.size))
        return self.centre + 1e-3 * scatter


def _chain_outcome(steps: list[np.ndarray], solves: int, seconds: float, target: int) -> Outcome:
    """The smallest bulk ESS after a quarter of burn-in, counting every walker as a chain."""
    chains = np.array(steps[len(steps) // 4 :]).transpose(1, 0, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        ess = float(arviz.ess(xr.Dataset({"x": (("chain", "draw", "k"), chains)}))["x"].min())
    return Outcome(ess, solves, seconds, ess >= target)


def stock_emcee(problem: bf.Problem, target: int, limit: float) -> Outcome:
    density = _InLogs(problem)
    sampler = emcee.EnsembleSampler(_WALKERS, density.centre.size, density, vectorize=True)
    start = emcee.State(density.start(_WALKERS), random_state=np.random.RandomState(0).get_state())
    began, steps = time.perf_counter(), []
    for state in sampler.sample(start, iterations=None, store=False):
        steps.append(state.coords.copy())
        if time.perf_counter() - began > limit and len(steps) > 10:
            break
    return _chain_outcome(steps, density.solves, time.perf_counter() - began, target)


def adaptive_metropolis(problem: bf.Problem, target: int, limit: float) -> Outcome:
    import pints

    density = _InLogs(problem)
    np.random.seed(0)  # noqa: NPY002  (PINTS draws from NumPy's global state)
    step = 1e-4 * np.eye(density.centre.size)
    chains = [pints.HaarioBardenetACMC(start, step) for start in density.start(_PINTS_CHAINS)]
    began, steps = time.perf_counter(), []
    while time.perf_counter() - began < limit or len(steps) < 10:
        if len(steps) == 200:
            for chain in chains:
                chain.set_initial_phase(False)
        values = density(np.array([chain.ask() for chain in chains]))
        steps.append(np.array([c.tell(v)[0] for c, v in zip(chains, values, strict=True)]))
    return _chain_outcome(steps, density.solves, time.perf_counter() - began, target)


def nested_sampling(problem: bf.Problem, target: int, limit: float) -> Outcome:
    """nautilus with its defaults, for lognormal priors. Its ESS is that of importance weights."""
    import nautilus

    priors = [unknown.prior for unknown in problem.unknowns.values()]
    shift, median, sigma = np.array([(p.shift, p.median, p.sigma) for p in priors]).T
    log_likelihood = bf.log_posterior(problem).log_likelihood
    began = time.perf_counter()
    sampler = nautilus.Sampler(
        lambda cube: shift + median * np.exp(sigma * special.ndtri(cube)),
        log_likelihood,
        n_dim=len(priors),
        n_batch=128,
        vectorized=True,
        seed=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        finished = sampler.run(n_eff=target, timeout=limit)
    return Outcome(float(sampler.n_eff), sampler.n_like, time.perf_counter() - began, finished)
