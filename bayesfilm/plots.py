"""Figures of a fit. Each function takes a FitResult and returns a matplotlib Figure."""

from bayesfilm.report.check_plots import convergence, profiles
from bayesfilm.report.measurement_plots import predictive, sensitivities
from bayesfilm.report.posterior_plots import intervals, joint, pairs

__all__ = ["convergence", "intervals", "joint", "pairs", "predictive", "profiles", "sensitivities"]
