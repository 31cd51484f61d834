"""Array type names shared by the whole package."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Array = NDArray[Any]
# Parameter name to its value in each member of a batch, shape (batch,).
Values = Mapping[str, Floats]
