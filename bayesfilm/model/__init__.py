"""The equations, experiments, solvers and observables. Nothing here knows of statistics."""
