"""The forward model: a batch of parameter vectors in, readings and failures out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesfilm.arrays import Array, Floats, Integers, Values
from bayesfilm.model import paper_scheme
from bayesfilm.model.experiment import Experiment
from bayesfilm.model.failure import Failure
from bayesfilm.model.general_scheme import GeneralScheme
from bayesfilm.model.kernels.lanes import WIDTH
from bayesfilm.model.mesh import MAX_STEPS, Mesh
from bayesfilm.model.network import Network
from bayesfilm.model.observables import Observable

_MAX_BATCH = 256
RETRIES, _RETRY_FACTOR = 2, 4
MAY_BE_THE_STEP = (Failure.NO_CONVERGENCE, Failure.STEP_TOO_LONG, Failure.DEPLETED)


@dataclass(frozen=True, eq=False)
class Solution:
    """`readings` has shape (batch, readings). A failed row is zero, and `failure` says why."""

    readings: Floats
    failure: Integers  # (batch,), values of Failure

    @property
    def ok(self) -> Array:
        return self.failure == Failure.NONE


class ExperimentSolver:
    """Solves one experiment on one mesh, and reads the observables in order.

    A solve that fails only for its time step is repeated with shorter steps, up to twice.
    `effort` is the number of solves that its work so far is worth, with idle lanes and repeats.
    """

    def __init__(
        self,
        experiment: Experiment,
        observables: Sequence[Observable],
        mesh: Mesh,
        network: Network | None = None,
        attempt: int = 0,
    ) -> None:
        network = network or Network()
        self._task, self._attempt = (experiment, observables, mesh, network), attempt
        retries = 1 if experiment.steady else RETRIES
        self._may_retry = attempt < retries and mesh.steps * _RETRY_FACTOR <= MAX_STEPS
        self._size, self.effort = sum(own.times.size for own in observables), 0
        self._scheme: paper_scheme.PaperScheme | GeneralScheme
        if paper_scheme.applies(experiment, observables, network):
            self._scheme = paper_scheme.PaperScheme(experiment, observables, mesh)
        else:
            self._scheme = GeneralScheme(experiment, observables, mesh, network, attempt > 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return ExperimentSolver, (*self._task, self._attempt)

    def __call__(self, values: Values) -> Solution:
        """`values` holds each of Network.parameters, and any level that is named, as (batch,)."""
        # Finite differences in a noise level, a scale or an offset leave the solve as it was.
        first_with: dict[bytes, int] = {}
        rows = enumerate(np.column_stack(list(values.values())))
        originals = [first_with.setdefault(row.tobytes(), index) for index, row in rows]
        if len(first_with) == len(originals):
            return self._solve(values)
        distinct, copies = np.unique(originals, return_inverse=True)
        found = self._solve({name: own[distinct] for name, own in values.items()})
        return Solution(found.readings[copies], found.failure[copies])

    def _solve(self, values: Values) -> Solution:
        batch = values["a"].size
        readings, failure = np.zeros((batch, self._size)), np.zeros(batch, np.int64)
        stride = min(_MAX_BATCH, self._scheme.batch_limit)
        for start in range(0, batch, stride):
            count = min(stride, batch - start)
            filled = start + np.minimum(np.arange(count + -count % WIDTH), count - 1)
            with np.errstate(all="ignore"):
                found, outcome = self._scheme({name: own[filled] for name, own in values.items()})
            readings[start : start + count] = found[:count]
            failure[start : start + count] = outcome[:count]
        self.effort += batch + -batch % WIDTH
        if failure.any():
            readings[failure != Failure.NONE] = 0
            again = np.isin(failure, MAY_BE_THE_STEP)
            if self._may_retry and again.any():
                before = self._finer.effort
                second = self._finer({name: value[again] for name, value in values.items()})
                self.effort += _RETRY_FACTOR * (self._finer.effort - before)
                readings[again], failure[again] = second.readings, second.failure
        return Solution(readings, failure)

    @cached_property
    def _finer(self) -> "ExperimentSolver":
        experiment, observables, mesh, network = self._task
        mesh = mesh.refined(space=1, time=_RETRY_FACTOR)
        return ExperimentSolver(experiment, observables, mesh, network, self._attempt + 1)
