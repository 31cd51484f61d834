"""How far mesh error has moved the posterior, found by reweighting draws solved again."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesfilm.arrays import Floats, Integers
from bayesfilm.inference.posterior import Evaluation, Posterior
from bayesfilm.inference.weights import effective_count
from bayesfilm.inference.workers import Workers
from bayesfilm.model.mesh import Mesh
from bayesfilm.problem.meshing import error_per_change

DRAWS = 384
MAX_SHIFT, MAX_WIDTH_CHANGE = 0.1, 0.1
# With fewer effective draws than this share, the two posteriors differ too much to compare.
_MIN_OVERLAP = 0.5


@dataclass(frozen=True, eq=False)
class MeshCheck:
    """For each unknown, in normal scores: the shift in posterior sds, and the change in sd."""

    finer: dict[str, Mesh]
    shift: Floats
    width_change: Floats
    overlap: float
    tally: Integers

    @property
    def too_large_to_tell(self) -> bool:
        return not self.overlap >= _MIN_OVERLAP

    @property
    def passed(self) -> bool:
        small = (np.abs(self.shift) <= MAX_SHIFT) & (np.abs(self.width_change) <= MAX_WIDTH_CHANGE)
        return bool(small.all()) and not self.too_large_to_tell

    @property
    def refinement(self) -> float:
        """The factor in cells and in steps that should halve the allowed error."""
        if self.too_large_to_tell:
            return 2.5
        excess = max(
            np.abs(self.shift).max() / MAX_SHIFT, np.abs(self.width_change).max() / MAX_WIDTH_CHANGE
        )
        return float(np.clip(np.sqrt(2 * excess), 1.4, 2.5))


def check_mesh(posterior: Posterior, z: Floats, workers: int) -> MeshCheck:
    """Solve posterior draws `z` with the default scheme at half the cell width and step."""
    finer = {name: _finer(mesh) for name, mesh in posterior.meshes.items()}
    with Workers(workers, (posterior, Posterior(posterior.problem, finer))) as pool:
        parts = pool.map(_log_ratio, [(part,) for part in np.array_split(z, 4)])
    log_weights = np.concatenate([part[0] for part in parts])
    tally = np.sum([part[1] for part in parts], axis=0)
    overlap = effective_count(log_weights) / len(z)
    if overlap < _MIN_OVERLAP:
        unknown = np.full(z.shape[1], np.nan)
        return MeshCheck(finer, unknown, unknown, overlap, tally)
    weights = special.softmax(log_weights)
    with np.errstate(all="ignore"):
        standard = (z - z.mean(axis=0)) / z.std(axis=0)
    shift = weights @ standard
    return MeshCheck(finer, shift, np.sqrt(weights @ (standard - shift) ** 2) - 1, overlap, tally)


def _finer(mesh: Mesh) -> Mesh:
    return replace(mesh.refined(), scheme="implicit", graded=mesh.graded or mesh.scheme == "lees")


def _log_ratio(posteriors: tuple[Posterior, Posterior], z: Floats) -> tuple[Floats, Integers]:
    coarse, fine = (posterior.evaluate(z) for posterior in posteriors)
    exact = _extrapolated(posteriors[0], coarse, fine)
    return exact - coarse.log_likelihood, coarse.tally + fine.tally


def _extrapolated(posterior: Posterior, coarse: Evaluation, fine: Evaluation) -> Floats:
    """The log-likelihood with the mesh error extrapolated away."""
    if posterior.problem.solver.scheme == "lees":
        return fine.log_likelihood
    change = fine.predicted - coarse.predicted
    predicted = coarse.predicted + error_per_change(posterior.layout) * change
    return np.where(fine.failure == 0, posterior.likelihood(fine.theta, predicted), -np.inf)
