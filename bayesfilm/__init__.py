"""Bayesian inference and experimental design for a reaction-diffusion model of biofilm growth.

The names in `__all__`, and those of `bayesfilm.paper`, are the public interface. Each is
imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import Any

from bayesfilm.version import VERSION

__version__ = VERSION

_HOMES = {
    "errors": ("AccuracyWarning", "InputError", "SolveError"),
    "model.experiment": ("Experiment", "Robin"),
    "model.mesh": ("Solver",),
    "model.profiles": ("Table",),
    "problem.measurement": ("Measurement",),
    "problem.noise": ("Noise",),
    "problem.parameters": ("Tied", "Unknown"),
    "problem.priors": ("Gamma", "HalfNormal", "LogNormal", "LogUniform", "Normal", "Uniform"),
    "problem.problem": ("Problem",),
    "problem.readings": ("Readings",),
    "problem.simulation": ("simulate",),
    "problem.units": ("Units",),
    "files.problem_file": ("load_problem",),
    "files.saving": ("save_problem",),
    "files.tables": ("read_data",),
    "files.templates": ("write_template",),
    "inference.sweep": ("sweep",),
    "results.fit_result": ("FitResult", "load_result"),
    "fitting": ("fit", "fit_map", "log_posterior"),
    "calibrating": ("calibrate",),
    "comparing": ("compare",),
    "designing": ("compare_designs",),
    "predicting": ("predict",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'bayesfilm' has no attribute '{name}'")
    return getattr(import_module(f"bayesfilm.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
