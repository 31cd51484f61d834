"""The numbers printed in Brander, Lesnic and Cao, arXiv:2301.07540."""

import numpy as np


def _constants(*values: float) -> dict[str, float]:
    return dict(zip(("a", "b", "K1", "K2", "K3", "K4", "d1", "d2"), values, strict=True))


# By the number of cells, which is also the number of steps.
TABLE_1 = {10: (1.74e-4, 2.30e-3), 20: (4.56e-5, 8.02e-4), 100: (1.87e-6, 4.52e-5)}
TABLE_2 = {
    10: {"a": (1.4e-6, 1.75), "b": (1.4e-6, 2.0)},
    20: {"a": (1.6e-7, 1.5), "b": (1.6e-7, 2.0)},
    100: {"a": (1.2e-9, 1.0), "b": (1.2e-9, 2.0)},
}

# Each fit maps a start's label to the start and to the printed result.
_GUESS = {"a": 2.0, "b": 1.0} | dict.fromkeys(("d2", "K1", "K2", "K3", "K4"), 0.5)
_LOW, _HIGH = _GUESS | {"d1": 0.5}, _GUESS | {"d1": 1.3}
TABLE_3_BOUNDS = {"a": (0, 4), "b": (1, 4)}
TABLE_3 = {
    "(a)": ({"a": 0, "b": 1}, {"a": 0.9536, "b": 1.9961, "objective": 1.43e-11, "iterations": 15}),
    "(b)": ({"a": 2, "b": 1}, {"a": 1.0552, "b": 2.0046, "objective": 2.00e-11, "iterations": 8}),
    "(c)": ({"a": 3, "b": 1}, {"a": 1.0425, "b": 2.0035, "objective": 1.19e-11, "iterations": 10}),
}
SEVEN = {
    "guess": (
        _GUESS,
        _constants(0.9999, 2, 1.0003, 0.9612, 0.9320, 1, 1, 1.0001) | {"iterations": 117},
    )
}
TABLE_4 = {
    "d1 = 0.5": (_LOW, _constants(2.1230, 1.8140, 0.7143, 1.2392, 0.3109, 1.0001, 1, 0.5750)),
    "d1 = 1.3": (_HIGH, _constants(0.9973, 2.0007, 1.0032, 0.6079, 0.3127, 1, 1, 1.0018)),
}
TABLE_5 = {
    "d1 = 0.5": (_LOW, _constants(1.0041, 2.0007, 1.0032, 0.5623, 0.2268, 1, 1, 1.0005)),
    "d1 = 1.3": (_HIGH, _constants(1, 2, 1, 1.0005, 1.0010, 1, 1, 1)),
}
REDUCED = {
    "Table 5": (TABLE_5["d1 = 0.5"][1], _constants(1, 2, 1, 1, 1, 1, 1, 1) | {"iterations": 10})
}


def K2(K3: np.ndarray, K4: np.ndarray) -> np.ndarray:
    """The closed form of the mass balance for Example 1."""
    root = np.sqrt(5 + 4 * K4)
    return 0.454822555 + K3 * (1 - 6 * K4 + 24 * K4 * (K4 + 1) / root * np.arctanh(1 / root))
