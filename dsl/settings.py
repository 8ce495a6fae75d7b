"""The settings of each method: one catalogue for `settings` blocks, flags and keyword arguments."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NamedTuple

from dsps.dsl.diagnostics import did_you_mean


class Setting(NamedTuple):
    meaning: str
    wanted: str
    convert: Callable[[Any], Any]  # to a plain value that JSON holds; raises ValueError or TypeError


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError
    return float(value)


def _real(meaning: str, wanted: str, allowed: Callable[[float], bool]) -> Setting:
    def convert(value: Any) -> float:
        if not allowed(_number(value)):
            raise ValueError
        return float(value)

    return Setting(meaning, wanted, convert)


def _positive(meaning: str) -> Setting:
    return _real(meaning, "a number above 0", lambda value: value > 0)


def _whole(meaning: str, least: int, most: int) -> Setting:
    real = _real(meaning, "", lambda value: value.is_integer() and least <= value <= most)
    return Setting(meaning, f"a whole number from {least} to {most:,}", lambda value: int(real.convert(value)))


def _word(meaning: str, *words: str) -> Setting:
    return Setting(meaning, "one of " + ", ".join(words), lambda value: words[words.index(str(value).lower())])


def _grid(value: Any) -> int | list[int]:
    count = _whole("", 2, 10**9).convert
    return [count(item) for item in value] if isinstance(value, Iterable) else int(count(value))


def _domain(value: Any) -> list[list[float]]:
    numbers = [_number(end) for item in value for end in (item if isinstance(item, Iterable) else [item])]
    pairs = [[low, high] for low, high in zip(numbers[::2], numbers[1::2], strict=True)]
    if not pairs or any(low >= high for low, high in pairs):
        raise ValueError
    return pairs


_ALPHA = _real("The paper's discount factor.", "a number above 0 and at most 1", lambda value: 0 < value <= 1)

COMMON = {
    "time_limit": _positive("Seconds, after which what is known so far is returned."),
    "memory_limit": _positive("Gigabytes."),
}
BY_METHOD: dict[str, dict[str, Setting]] = {
    "vi": {
        "grid": Setting("Nodes per axis.", "a whole number of at least 2, or one for each state", _grid),
        "samples": _whole("Samples per disturbance or control axis.", 2, 10_000),
        "alpha": _ALPHA,
        "epsilon": _positive("Stop when a sweep changes no value by this much."),
        "domain": Setting("The grid's box.", "one (low, high) for all states or one each, low under high", _domain),
    },
    "pave": {
        "gap": _real(
            "Stop when outer minus inner volume is under this share of the safe set's. The default follows the set.",
            "a share from 0 to 1",
            lambda value: 0 <= value <= 1,
        ),
    },
    "sos": {
        "degree": _whole("Degree of the polynomial u.", 2, 100),
        "multiplier_degree": _whole("Degree of the multipliers of the step condition (the paper's d_s).", 0, 200),
        "safe_multiplier_degree": _whole("Degree of the multipliers of the safe condition (d_s').", 0, 200),
        "ball": _positive("The paper's R: the squared radius of a ball that holds the one-step image."),
        "alpha": _ALPHA,
        "form": _word("The program to solve.", "robust", "paper", "plain"),
        "solver": _word("The semi-definite solver.", "sampled", "clarabel", "scs", "mosek"),
    },
    "polytope": {"reach": _whole("Steps of backward reach to add to polytopes that are not maximal.", 0, 100_000)},
    "funnel": {"reach": _whole("Steps for which the runs from a state are followed, at most.", 0, 100_000_000)},
}


def check_setting(method: str | None, name: str, value: Any) -> Any:
    """The value in plain form. Raises ValueError with a sentence. With no method, only COMMON applies."""
    known = {**BY_METHOD.get(method or "", {}), **COMMON}
    if name not in known:
        owners = " and ".join(f"`{owner}`" for owner, settings in BY_METHOD.items() if name in settings)
        fix = f"it is a setting of {owners}" if owners else did_you_mean(name, known)
        whose = f"`{method}`" if method else "all methods"
        raise ValueError(f"`{name}` is not a setting of {whose}; {fix or 'those are ' + ', '.join(known)}")
    try:
        return known[name].convert(value)
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"`{name}` must be {known[name].wanted}") from None


def check_method(method: str) -> str:
    if method.lower() not in BY_METHOD:
        fix = did_you_mean(method, BY_METHOD) or "the methods are " + ", ".join(BY_METHOD)
        raise ValueError(f"unknown method `{method}`; {fix}")
    return method.lower()
