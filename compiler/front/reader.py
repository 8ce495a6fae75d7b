"""A checked syntax tree to the plant as it is written."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, NEVER, Condition, Inequality, all_of, any_of, negated, symbols_in
from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.algebra.limits import Limits
from dsps.compiler.algebra.pieces import unfolded
from dsps.compiler.front.inputs import SymbolTable, warn_of_open_borders
from dsps.compiler.front.lowering import Lowering
from dsps.compiler.front.matrices import Array, array_of, shape_text
from dsps.compiler.front.regions import closed_pieces
from dsps.compiler.front.relations import lower_condition
from dsps.compiler.front.scalars import is_infinite
from dsps.compiler.intervals.bounds import EmptySet, find_limits
from dsps.compiler.intervals.ranges import constant_range
from dsps.compiler.model.definition import Gain
from dsps.compiler.model.parts import Backup, Region, Variable, variables_of
from dsps.compiler.model.periodic import PeriodicRange
from dsps.compiler.model.plant import Plant, Sampling, WrittenMode
from dsps.compiler.model.refusals import INFINITY_IS_A_BOUND, Refused, Skipped
from dsps.compiler.reductions import feedback, lqr
from dsps.dsl import tree
from dsps.dsl.diagnostics import Report


class Reader:
    """Reports each error and reads on where it can. Raises Skipped if what is left is of no use."""

    def __init__(
        self, program: tree.Program, report: Report, overrides: Mapping[str, Array], gains: Sequence[Gain]
    ) -> None:
        self._program, self._report, self._saved_gains = program, report, list(gains)
        self._declarations, self.lowering = SymbolTable(), Lowering(report)
        self.gains: list[Gain] = []
        self.guarded: list[str] = []  # the modes whose `when` was read
        for name, value in overrides.items():
            self.lowering.bind(name, value)
        self.lowering.expect(program.params)
        self.lowering.expect(program.lets)
        self._states = sum(self._declarations.declare(self.lowering, program.states, "x"), ())
        self._controls = self._declarations.declare_inputs(self.lowering, program.controls, "u")
        self._shared = self._declarations.declare_inputs(self.lowering, program.disturbances, "d")
        self.lowering.define(())

    def plant(self) -> Plant:
        program, lowering = self._program, self.lowering
        if not self._declarations.is_whole:
            raise Skipped
        controls = self._declarations.regions(lowering, self._controls, are_controls=True)
        lowering.finite.update({r.symbols[0]: tuple(map(to_rational, r.values)) for r in controls if r.values})
        shared = self._declarations.regions(lowering, self._shared, are_controls=False)
        guard_needs: list[Condition] = []
        modes = [self._mode(block, shared, guard_needs) for block in program.modes]
        otherwise = negated(any_of(mode.guard for mode in modes if mode.name in self.guarded))
        modes = [replace(m, guard=otherwise) if b.otherwise else m for m, b in zip(modes, program.modes, strict=True)]
        plant = Plant(self._states, controls, tuple(modes), sampling=self._sampling())
        with lowering.collecting_needs() as needs:
            safe = self.states_where(program.safe, "the safe set")
            plant = self._with_feedback(plant)
        return replace(
            plant,
            safe=closed_pieces(safe, [variable.symbol for variable in (*self._states, *variables_of(controls))]),
            safe_defined_when=all_of(needs),
            guards_defined_when=all_of(guard_needs),
            periodic=self._periodic(),
            window=self._window(),
            span=(program.safe or program.states)[0].span,
        )

    def backups(self, plant: Plant) -> tuple[Backup, ...]:
        """What they need in order to be defined is no condition on the model."""
        found = []
        for block in self._program.backups if self._declarations.is_whole else ():
            with suppress(Skipped), self.lowering.collecting_needs():
                found.append(self._backup(plant, block))
        return tuple(found)

    @property
    def is_whole(self) -> bool:
        """Whether every set and every guard was read."""
        return self._declarations.is_whole and len(self.guarded) == sum(
            b.guard is not None for b in self._program.modes
        )

    def states_where(self, nodes: Sequence[tree.Node], role: str) -> Condition:
        condition = all_of([lower_condition(self.lowering, node) for node in nodes])
        warn_of_open_borders(self.lowering, condition, nodes, role)
        return condition

    def _mode(self, block: tree.ModeBlock, shared: tuple[Region, ...], guard_needs: list[Condition]) -> WrittenMode:
        lowering = Lowering(self._report, self.lowering)
        lowering.expect(block.lets)
        declared = self._declarations.declare_inputs(lowering, block.disturbances, "d")
        lowering.define(())
        own = self._declarations.regions(lowering, declared, are_controls=False)
        mode = self._with_updates(lowering, block, (*shared, *(replace(region, is_shared=False) for region in own)))
        if block.guard and (self._declarations.is_whole or not self._controls):
            with suppress(Skipped), lowering.collecting_needs() as needs:
                mode = replace(mode, guard=unfolded(lower_condition(lowering, block.guard)))
                guard_needs += needs
                self.guarded.append(mode.name)
        return mode

    def _with_updates(self, lowering: Lowering, block: tree.ModeBlock, regions: tuple[Region, ...]) -> WrittenMode:
        written: dict[Expr, tuple[Expr, tree.Assignment]] = {}
        needs: dict[bool, list[Condition]] = {True: [], False: []}  # of the rates, and of the other updates
        for update in block.updates:
            with suppress(Skipped), lowering.collecting_needs() as own:
                for symbol, value in self._assigned(lowering, update, self._states, written, "updated"):
                    written[symbol] = value, update
                needs[update.is_rate] += own
        for state in self._states if not self._report.errors else ():
            if state.symbol not in written:
                fix = f"to keep it, write `{state.name}' = {state.name}`"
                self._report.error(block.span, f"the state `{state.name}` has no update", fix)
                break
        found = [written[state.symbol] for state in self._states if state.symbol in written]
        return WrittenMode(
            name=block.name.text if block.name else "main",
            guard=ALWAYS,
            disturbances=_used(regions, [value for value, _ in found], [*needs[True], *needs[False]]),
            updates=tuple(value for value, _ in found),
            defined_when=all_of(needs[False]),
            span=block.span,
            update_spans=tuple(update.value.span for _, update in found),
            flowing=tuple(axis for axis, (_, update) in enumerate(found) if update.is_rate),
            rates_defined_when=all_of(needs[True]),
        )

    def _assigned(
        self,
        lowering: Lowering,
        line: tree.Assignment,
        allowed: Sequence[Variable],
        done: Mapping[Expr, object],
        verb: str,
    ) -> list[tuple[Expr, Expr]]:
        """Each symbol of the line's target, with its value."""
        targets, values = lowering.array(line.target), lowering.array(line.value)
        names, seen = {variable.symbol: variable.name for variable in allowed}, set(done)
        for symbol in targets.flat:
            if symbol not in names:  # the checker has said so
                raise Skipped
            if symbol in seen:
                raise lowering.fail(line.target.span, f"`{names[symbol]}` is {verb} twice")
            seen.add(symbol)
        if values.shape != targets.shape and not (values.size == 1 and values[0, 0] == 0):
            message = f"the left side is {shape_text(targets)}, and the right side is {shape_text(values)}"
            is_turned = values.shape == targets.shape[::-1]
            raise lowering.fail(
                line.value.span, message, "part the entries of a column with `;`" if is_turned else None
            )
        if any(map(is_infinite, values.flat)):
            raise lowering.fail(line.value.span, INFINITY_IS_A_BOUND)
        return [(symbol, values.flat[place % values.size]) for place, symbol in enumerate(targets.flat)]

    def _sampling(self) -> Sampling | None:
        for period in self._program.periods[:1]:
            length = self.lowering.value(period.value, "the period")
            if not constant_range(length)[0] > 0:
                raise self.lowering.fail(period.value.span, "the period must be above 0")
            return Sampling(length, by_euler=period.method is not None)
        return None

    def _with_feedback(self, plant: Plant) -> Plant:
        """An `lqr` is designed for the plant under the other laws, so it comes last."""
        lowering = self.lowering
        for line in sorted(self._program.feedbacks, key=_holds_lqr):
            lowering.lqr = partial(self._lqr, plant, line)
            with lowering.reporting(line.span):
                laws = dict(
                    self._assigned(lowering, line, variables_of(plant.controls), plant.laws, "given a feedback")
                )
                plant = replace(plant, laws=plant.laws | laws)
        for region in plant.controls:
            closed = [variable for variable in region.variables if variable.symbol in plant.laws]
            if closed and (region.values or len(closed) < len(region.variables)):
                cause = "has a finite set" if region.values else "shares its set with a control that has none"
                raise lowering.fail(region.span, f"`{closed[0].name}` cannot have a feedback, since it {cause}")
        return plant

    def _backup(self, plant: Plant, block: tree.BackupBlock) -> Backup:
        lowering, controls = self.lowering, variables_of(plant.controls)
        free = {control.symbol: control.name for control in variables_of(feedback.free_controls(plant))}
        if not free:
            cause = "every control has a feedback" if controls else "the model has no `control`"
            raise lowering.fail(block.span, f"a backup has nothing to choose, since {cause}")
        inputs: dict[Expr, Expr] = {}
        for line in sorted(block.laws, key=_holds_lqr):
            lowering.lqr = partial(self._lqr, replace(plant, laws=plant.laws | inputs), line)
            with lowering.reporting(line.span):
                own = dict(self._assigned(lowering, line, controls, inputs, "given a value"))
                for name in (control.name for control in controls if control.symbol in own.keys() - free):
                    raise Refused(f"`{name}` has a feedback, so a backup cannot choose it", span=line.target.span)
                values = feedback.closed_values(plant, own.values())
                lowering.check_sizes(values)
                for name in (name for symbol, name in free.items() if any(value.has(symbol) for value in values)):
                    raise Refused(f"the control `{name}` has no feedback, so it cannot stand in a backup")
                inputs |= zip(own, values, strict=True)
        if missing := [name for symbol, name in free.items() if symbol not in inputs]:
            if self._report.errors:  # its line may be one that was not read
                raise Skipped
            raise lowering.fail(block.span, f"this backup gives `{missing[0]}` no value", f"add `{missing[0]} = ...`")
        return Backup(block.name.text if block.name else "", tuple(inputs[symbol] for symbol in free))

    def _lqr(self, plant: Plant, line: tree.Assignment, *arguments: Array) -> Array:
        if self._report.errors:
            raise Skipped
        controls = tuple(self.lowering.array(line.target).flat)
        problem = lqr.checked_problem(plant, controls, *arguments)
        self.gains.append(self._saved_gains.pop(0) if self._saved_gains else self._designed(problem, line))
        return array_of(lqr.law(problem, self.gains[-1]))

    def _designed(self, problem: lqr.LqrProblem, line: tree.Assignment) -> Gain:
        gain, moved_to = lqr.design(problem)
        if moved_to is not None:
            beside = "; ".join(f"{value:.8g}" for value in moved_to)
            message = f"no input holds the plant at this state, so `lqr` holds the equilibrium beside it, [{beside}]"
            self._report.warn(line.value.span, message, "write that in its place")
        return gain

    def _periodic(self) -> tuple[PeriodicRange, ...]:
        axes = {state.symbol: axis for axis, state in enumerate(self._states)}
        found: dict[int, PeriodicRange] = {}
        for node in (part for line in self._program.periodic for part in _joined_by_and(line)):
            if not isinstance(node, tree.Membership) or not isinstance(node.operands[-1], tree.Bounds):
                raise self.lowering.fail(
                    node.span, "`periodic` takes states and a range", "write `periodic x in [-pi, pi]`"
                )
            low, high = (self.lowering.value(end, "an end of a periodic range") for end in node.operands[-1].operands)
            if (low.free_symbols | high.free_symbols) or not constant_range(high - low)[0] > 0:
                raise self.lowering.fail(
                    node.operands[-1].span, "a periodic range needs constant ends, the lower first"
                )
            for subject in node.operands[:-1]:
                for symbol in self.lowering.array(subject).flat:
                    if symbol not in axes or axes[symbol] in found:
                        raise self.lowering.fail(subject.span, "only a state can be periodic, and only once")
                    found[axes[symbol]] = PeriodicRange(axes[symbol], low, high)
        return tuple(found[axis] for axis in sorted(found))

    def _window(self) -> Limits | None:
        if not self._program.window:
            return None
        symbols, span = [state.symbol for state in self._states], self._program.window[0].span
        pieces = closed_pieces(all_of([lower_condition(self.lowering, node) for node in self._program.window]), symbols)
        sides = [piece for piece in pieces if isinstance(piece, Inequality) and len(piece.expr.free_symbols) == 1]
        with self.lowering.reporting(span):
            if len(sides) < len(pieces) and NEVER not in pieces:
                raise Refused("a window is a box", "give a range for each state, as in `window x, y in [-10, 10]`")
            with suppress(EmptySet):
                if NEVER not in pieces:
                    return find_limits(sides, ALWAYS, symbols).limits
            raise Refused("the window is empty")


def _used(regions: tuple[Region, ...], updates: list[Expr], needs: list[Condition]) -> tuple[Region, ...]:
    """A vector is kept whole, so that it can be printed."""
    used = set().union(*(update.free_symbols for update in updates), *map(symbols_in, needs))
    vectors = {variable.vector for variable in variables_of(regions) if variable.symbol in used} - {None}
    return tuple(region for region in regions if any(v.symbol in used or v.vector in vectors for v in region.variables))


def _holds_lqr(line: tree.Assignment) -> bool:
    return any(isinstance(node, tree.Call) and node.function.text.lower() == "lqr" for node, _ in tree.walk(line.value))


def _joined_by_and(node: tree.Node) -> list[tree.Node]:
    return (
        [part for inner in node.operands for part in _joined_by_and(inner)] if isinstance(node, tree.Logic) else [node]
    )
