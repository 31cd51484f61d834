"""The examples, theorem and objectives of Brander, Lesnic and Cao, arXiv:2301.07540."""

from bayesfilm.paper.balance import mass_balance
from bayesfilm.paper.examples import EXAMPLE_1, UNIQUENESS_EXAMPLE
from bayesfilm.paper.objective import Objective
from bayesfilm.paper.uniqueness import recover_constants

__all__ = ["EXAMPLE_1", "UNIQUENESS_EXAMPLE", "Objective", "mass_balance", "recover_constants"]
