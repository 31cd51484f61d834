"""Noise settings to try, written as they go in the problem file."""

import json
import re
from collections.abc import Container
from dataclasses import asdict, replace
from typing import Any

from bayesfilm.problem.noise import Noise


def noise_setting(noise: Noise) -> str:
    usual = noise.distribution == "normal"
    return _inline_table(asdict(noise) | {"distribution": None if usual else noise.distribution})


def advice(measurement: str, noise: Noise, taken: Container[str], **changes: Any) -> str:
    """`noise` with changes. One given as (median, unit) becomes a new unknown."""
    declarations = []
    for key, change in changes.items():
        if isinstance(change, tuple):
            median, unit = change
            name = _fresh_name(f"{measurement}_{key}", taken)
            prior = {"prior": "lognormal", "median": float(f"{median:.2g}"), "sigma": 1}
            declarations.append(f"`{name} = {_inline_table(prior | {'unit': unit or None})}`")
            changes[key] = name
    changed = replace(noise, **changes)
    text = f"`noise = {noise_setting(changed)}`"
    if declarations:
        text += f", with {' and '.join(declarations)} in [parameters]"
    named = [level for level in noise.levels.values() if isinstance(level, str)]
    if unused := [name for name in named if name not in changed.levels.values()]:
        text += f" (and remove {' and '.join(unused)} unless it is used elsewhere)"
    return text


def _fresh_name(wanted: str, taken: Container[str]) -> str:
    name = re.sub(r"^[\d_]+", "", re.sub(r"\W+", "_", wanted, flags=re.ASCII))
    while name in taken:
        name += "2"
    return name


def _inline_table(entries: dict[str, Any]) -> str:
    written = {
        key: json.dumps(value, ensure_ascii=False) if isinstance(value, str) else f"{value:g}"
        for key, value in entries.items()
        if value is not None
    }
    return "{ " + ", ".join(f"{key} = {value}" for key, value in written.items()) + " }"
