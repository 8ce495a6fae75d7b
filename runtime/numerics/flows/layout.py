"""Each flow's tapes and working space, laid out in a program's code and registers, and its code for affine forms."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr

from dsps.compiler.algebra.conditions import AllOf, AnyOf, Condition, Inequality, as_comparisons
from dsps.compiler.algebra.flows import FLOW, Flow
from dsps.compiler.algebra.functions import WRAP, call
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import box_of
from dsps.compiler.targets.series import slopes_tape
from dsps.compiler.targets.tape import Tape, record
from dsps.runtime.numerics.affine.forms import Work, working_space
from dsps.runtime.numerics.affine.program import OWN_FLOW, Bytecode, assemble
from dsps.runtime.numerics.funnel.cores.targets import Targets, gather
from dsps.runtime.support.arrays import Floats, Integers

RATES, MARGIN, SLOPES = range(3)  # a site's tapes, counted from its first
FIRST_ROW, LAST_ROW, FIRST_OUTPUT = range(3)  # columns of `FlowTables.tapes`
_CACHE_ROWS = 2**18  # 4 MB for each thread

# A site is a flow with the expressions that it starts from. These fields hold the first register of each array.
_ARRAYS = ["guess", "tube", "whole_tube", "rates", "peaks", "inputs", "query", "region", "box"]
# A slot of the cache holds an affine model. These count from its first register, where its region is.
_IN_SLOT = ["slot_centre", "slot_end", "slot_bounds", "slot_slopes", "slot_cost"]
_NUMBERS = ["size", "count", "first_tape", "first_start", "flow", "memo", "cache", "slots", "slot_rows"]
_SITE = np.dtype([(name, np.int64) for name in (*_NUMBERS, *_ARRAYS, *_IN_SLOT)])
Site = np.record  # of _SITE
_START = np.dtype(
    [
        *((name, np.float64) for name in ("low", "high", "unit", "least_safe", "most_safe")),
        *((name, np.int64) for name in ("is_input", "is_steady", "state")),
    ]
)


class FlowTables(NamedTuple):
    code: Integers  # the program's
    sites: NDArray[Any]  # records of _SITE
    starts: NDArray[Any]  # records of _START
    tapes: Integers
    places: Integers  # registers: the tapes' outputs, and the starts of each call
    grain: int  # the register with a cell's side, as a share of each start's unit; 0 for a box that stands alone
    remainder: int  # the register with what the slopes of the last end may miss, between any two starts of its box
    builder: Integers  # where `build_model` is
    # For the funnel's integrator.
    program: Bytecode
    targets: Targets
    work: Work

    def for_thread(self, shares: Floats) -> "FlowTables":
        """For cells whose side along each state is `shares` times what the grain says."""
        starts = self.starts.copy()
        starts["unit"] *= np.where(starts["state"] >= 0, shares[starts["state"]], 1.0)
        targets = self.targets._replace(metric=self.targets.metric.copy(), widths=self.targets.widths.copy())
        return self._replace(starts=starts, targets=targets, work=working_space(self.program))


class FlowLayout:
    """Adds to the program's `registers`. `append` adds a tape's code, and returns its rows and its outputs."""

    def __init__(
        self,
        model: Model,
        registers: list[tuple[float, float]],
        append: Callable[[Tape, range], tuple[range, list[int]]],
    ) -> None:
        self._model, self._registers, self._append = model, registers, append
        self._sites: dict[tuple[Flow, tuple[Expr, ...]], int] = {}
        self._starts: list[tuple[Any, ...]] = []
        self._tapes: list[tuple[int, int, int]] = []
        self._places: list[int] = []
        self._zero, self._remainder = self._allocate(1), self._allocate(1)

    def call(self, update: Expr, starts: list[int]) -> tuple[int, int]:
        """Where the starts' registers are listed, and the site."""
        (end,) = update.atoms(FLOW)
        self._places += starts
        site = self._sites.setdefault((end.args[0].flow, end.args[1:]), len(self._sites))
        return len(self._places) - len(starts), site

    def remainder_of(self, expr: Expr) -> int:
        """The register that bounds what its slopes miss. A flow's end is a whole update, but for wrapping."""
        assert not expr.has(FLOW) or (expr.args[0] if expr.func is WRAP else expr).func is FLOW
        return self._remainder if expr.has(FLOW) else self._zero

    def finish(self, code: Callable[[], Integers]) -> tuple[FlowTables | None, int]:
        """`code` gives the program's, once it is whole. Also returns how many registers of NaN the caches need."""
        if not self._sites:
            return None, 0
        sites, program = np.zeros(len(self._sites), _SITE), assemble(self._model, [])
        for mode, about in zip(self._model.modes, program.modes, strict=True):
            for end in sympy.Tuple(*mode.updates).atoms(FLOW):
                sites["flow"][self._sites[end.args[0].flow, end.args[1:]]] = about[OWN_FLOW]
        for site, (flow, starts) in zip(sites, self._sites, strict=True):
            self._lay_out(site, flow, starts)
        grain, rows = self._allocate(1), sites["slots"] * sites["slot_rows"]
        sites["cache"] = len(self._registers) + np.cumsum(rows) - rows
        program = program._replace(pinned=int(sites["count"].max()), branches=0, has_noisy_exponent=False)
        # Far tighter than a funnel's, since a cell is small beside its move.
        program = program._replace(error_per_move=1e-10, error_per_width=1e-5, move_at_kinks=0.25)
        tables = sites, np.array(self._starts, _START), np.array(self._tapes), np.array(self._places)
        integrator = (
            program,
            gather(program, [], None, np.ones(program.states), np.empty((0, 2))),
            working_space(program),
        )
        return FlowTables(code(), *tables, grain, self._remainder, np.zeros(2, np.int64), *integrator), int(rows.sum())

    def _lay_out(self, site: Any, flow: Flow, starts: tuple[Expr, ...]) -> None:
        size, count = len(flow.rates), len(starts)
        site["size"], site["count"] = size, count
        site["first_tape"], site["first_start"] = len(self._tapes), len(self._starts)
        for name in _ARRAYS:
            site[name] = self._allocate(count)
        site["memo"] = self._allocate(2, math.nan)
        places = np.cumsum([count, count, size, size, size * count, 1])
        for name, place in zip((*_IN_SLOT, "slot_rows"), places, strict=True):
            site[name] = place
        site["slots"] = 2 ** max(int(_CACHE_ROWS / len(self._sites) / places[-1]).bit_length() - 1, 4)
        for tape in _tapes_of(flow):
            code, outputs = self._append(tape, range(site["inputs"], site["inputs"] + count))
            self._tapes.append((code.start, code.stop, len(self._places)))
            self._places += outputs
        self._starts += [self._about(start, flow.rates[at : at + 1] == (0,)) for at, start in enumerate(starts)]

    def _about(self, start: Expr, is_steady: bool) -> tuple[Any, ...]:
        model, safe = self._model, self._model.safe
        box = outward(box_of((safe, *model.controls, *model.disturbances)))
        low, high = (float(end[0]) for end in Boxes(model.symbols, box[0][None], box[1][None]).natural(start))
        limits = dict(zip(safe.symbols, zip(*outward(safe.limits), strict=True), strict=True))
        is_input = start.free_symbols.isdisjoint(safe.symbols) and high - low < math.inf
        unit = high - low if 0 < high - low < math.inf else 1.0
        for wrapping in model.periodic:
            limits.pop(safe.symbols[wrapping.axis], None)
        state = safe.symbols.index(start) if start in safe.symbols else -1
        return low, high, unit, *limits.get(start, (-math.inf, math.inf)), is_input, is_steady, state

    def _allocate(self, rows: int, value: float = 0.0) -> int:
        self._registers += [(value, value)] * rows
        return len(self._registers) - rows


def _tapes_of(flow: Flow) -> list[Tape]:
    """Time is counted in periods."""
    scaled = replace(flow, rates=tuple(flow.period * rate for rate in flow.rates))
    margin = _margin(as_comparisons(flow.defined_when))
    return [record(scaled.rates, flow.symbols), record([margin], flow.symbols), slopes_tape(scaled)]


def _margin(condition: Condition) -> Expr:
    """Negative only where the condition holds, and positive only where it fails."""
    if isinstance(condition, Inequality):
        return condition.expr
    assert isinstance(condition, AllOf | AnyOf)
    word, if_empty = ("max", -1) if isinstance(condition, AllOf) else ("min", 1)
    return call(word, *map(_margin, condition.parts)) if condition.parts else sympy.Integer(if_empty)
