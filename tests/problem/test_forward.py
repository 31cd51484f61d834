"""Replicates that are read at different times may share a batch of solves."""

import numpy as np
import pytest
from support import CLOSED, INERT

import bayesfilm as bf
from bayesfilm.model.solver import ExperimentSolver


def flasks(times):
    """M = 0.05 exp(K3 t / 2), with a K3 for each replicate, until M reaches 1."""
    labels = np.repeat(list(times), list(map(len, times.values())))
    problem = bf.Problem(
        INERT | {"a": 1, "K3": bf.Unknown(bf.LogNormal(1, 1), per="replicate")},
        {"main": bf.Experiment(1, 1, {"S": 1, "M": 0.05}, CLOSED, CLOSED)},
        {"mass": bf.Measurement("biomass", bf.Noise(1))},
        {"mass": bf.Readings(np.concatenate(list(times.values())), 0, replicate=labels)},
        bf.Solver(cells=2, steps=400),
    )
    return bf.log_posterior(problem).model


@pytest.mark.parametrize(("last", "batches"), [(0.99, 1), (0.9, 2)])
def test_each_replicate_gets_its_own_readings(last, batches, monkeypatch):
    solve, calls = ExperimentSolver._solve, []
    monkeypatch.setattr(ExperimentSolver, "_solve", lambda *own: calls.append(1) or solve(*own))
    times = {"A": [0.3, 0.6, 1], "B": [0.2, last], "C": [0.3, 0.6, 1], "D": [0.995]}
    theta = np.array([[1.0, 2, 3, 4], [4, 0.5, 1.5, 2.5]])
    found = flasks(times)(theta).readings
    rates = np.repeat(theta, [3, 2, 3, 1], axis=1)
    expected = 0.05 * np.exp(rates * np.concatenate(list(times.values())) / 2)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert len(calls) == batches


def test_a_replicate_that_ends_early_does_not_fail_for_what_it_would_do_later():
    model = flasks({"early": [0.5], "late": [1]})
    np.testing.assert_array_equal(model(np.array([[10.0, 1], [1, 10]])).ok, [True, False])
