"""Kernel helpers that are written from the table of functions, as one `if` for each formula."""

import inspect
import linecache
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dsps.compiler.targets.tape import Op
from dsps.dsl.functions import NUMPY_NAMES
from dsps.runtime.numerics.jit import helper


def by_cases(formulas: Mapping[str, str]) -> Callable[[Callable[..., Any]], Any]:
    """Makes a helper that returns the formula for the word of its `op`, or else what the function's one line does."""
    tests: dict[str, list[str]] = {}
    for word, formula in formulas.items():
        tests.setdefault(formula, []).append(f"op == Op.{word.upper()}")
    cases = [f"    if {' or '.join(each)}:\n        return {formula}\n" for formula, each in tests.items()]

    def written(function: Callable[..., Any]) -> Any:
        *head, otherwise = inspect.getsource(function).partition("\ndef ")[2].splitlines(keepends=True)
        source, file = "".join(["@helper\ndef ", *head, *cases, otherwise]), f"<{function.__name__}>"
        linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file  # for the translation to C
        scope = {word: getattr(np, name) for word, name in NUMPY_NAMES.items()}
        scope |= {**function.__globals__, "Op": Op, "helper": helper, "inf": np.inf}
        exec(compile(source, file, "exec"), scope)
        return scope[function.__name__]

    return written
