"""Bayesian inference and experimental design for a reaction-diffusion model of biofilm growth.

The public names are those in __init__.pyi. Each is imported on first use, so that the command
line starts at once. Every other module is private.
"""

import lazy_loader as _lazy_loader

from bayesfilm.version import VERSION as __version__  # noqa: F401

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
