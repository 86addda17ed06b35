"""Validates the settings of methods and solves."""

import numbers
from collections.abc import Collection
from typing import Any


def plain_scalar(value: Any) -> Any:
    """Converts a NumPy scalar to the built-in type, and returns any other value unchanged."""
    is_scalar = getattr(value, "shape", None) == () and hasattr(value, "item")
    return value.item() if is_scalar else value


def make_scalars_plain(settings: Any) -> None:
    """Applies `plain_scalar` to every field of a frozen dataclass, in place."""
    for name, value in vars(settings).items():
        if hasattr(value, "item"):
            object.__setattr__(settings, name, plain_scalar(value))


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_positive(name: str, value: Any, optional: bool = True) -> None:
    if value is None and optional:
        return
    try:
        is_number = not isinstance(value, bool) and getattr(value, "shape", ()) == ()
        valid = is_number and 0 < value < float("inf")
    except TypeError, ValueError:
        valid = False
    if not valid:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")


def check_count(name: str, value: Any, least: int) -> None:
    if value is None:
        return
    is_count = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_count and int(value) >= least):
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")


def optional_float(value: Any) -> float | None:
    return None if value is None else float(value)
