"""Text to model."""

import copyreg
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from numbers import Rational, Real
from types import MappingProxyType
from typing import Any

import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Condition, all_of, any_of, negated, symbols_in
from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.algebra.pieces import unfolded
from dsps.compiler.front.coverage import check_guards
from dsps.compiler.front.lowering import Lowering, Skipped
from dsps.compiler.front.regions import input_regions, not_evident, safe_region
from dsps.compiler.intervals.ranges import constant_range
from dsps.compiler.model.definition import Mode, Model, Region, Variable
from dsps.dsl import limits, tree
from dsps.dsl.checker import CONSTANT, SAFE_SET, Checker
from dsps.dsl.diagnostics import Report, Source, Span, did_you_mean
from dsps.dsl.parser import parse_fragment, parse_program
from dsps.dsl.settings import check_method, check_setting
from dsps.dsl.source import tidy

ParamValue = int | float | str | Fraction


def compile_model(text: str, params: Mapping[str, ParamValue] | None = None, filename: str = "<text>") -> Model:
    """Parses, checks and compiles. Raises ModelError with every error found."""
    report = Report(Source(tidy(text), filename))
    program = parse_program(report)
    Checker(program, report).check_program()
    overrides = {name: _param_text(value) for name, value in (params or {}).items()}
    if not program.unread_declaration and program.states and program.safe:
        with suppress(Skipped):
            model = _Compilation(program, report, overrides).model()
    report.raise_errors()
    return replace(model, warnings=tuple(dict.fromkeys(report.warnings)))


# A model is pickled as its text, for worker processes.
copyreg.pickle(Model, lambda model: (compile_model, (model.source.text, dict(model.params), model.source.filename)))


def compile_candidate(model: Model, text: str) -> Condition:
    """A conjunction on the model's states, which may use its params and lets. Raises ModelError."""
    model_report = Report(model.source)
    program = parse_program(model_report)
    lowering = _Compilation(program, model_report, model.params).lowering
    report = lowering.report = Report(Source(tidy(text), "<candidate>"))
    node = parse_fragment(report)
    Checker(program, model_report).check_fragment(node, SAFE_SET._replace(words="a candidate set"), report)
    with suppress(Skipped), lowering.collecting_needs() as needs:
        condition = all_of([lowering.condition(node), *needs])
    report.raise_errors()
    return condition


def _param_text(value: ParamValue) -> str:
    # A float means the decimal that it prints as: 0.6 is 3/5.
    return repr(float(value)) if isinstance(value, Real) and not isinstance(value, Rational) else str(value)


class _Compilation:
    def __init__(self, program: tree.Program, report: Report, overrides: Mapping[str, str]) -> None:
        self._program, self._report, self._overrides = program, report, overrides
        self._counters: dict[str, Iterator[int]] = {letter: itertools.count() for letter in "xud"}
        self._guards: list[Mode] = []  # the modes whose `when` compiled
        self._sets_are_sound = True
        self.lowering = Lowering(report)
        self._states = self._declare(self.lowering, program.states, "x")
        self._controls = self._declare_inputs(self.lowering, program.controls, "u")
        self._shared = self._declare_inputs(self.lowering, program.disturbances, "d")
        for name, text in overrides.items():
            self._override(name, text)
        self.lowering.define((*program.params, *program.lets))

    def model(self) -> Model:
        program, lowering = self._program, self.lowering
        settings = self._settings()
        controls = self._regions(lowering, self._controls, "the control set")
        lowering.finite.update({r.symbols[0]: tuple(map(to_rational, r.values)) for r in controls if r.values})
        shared = self._regions(lowering, self._shared, "the disturbance set")
        guard_needs: list[Condition] = []
        modes = [self._mode(block, shared, guard_needs) for block in program.modes]
        safe = safe_region(lowering, self._states, program)
        if len(self._guards) < sum(block.guard is not None for block in program.modes) or not self._sets_are_sound:
            raise Skipped
        otherwise = negated(any_of(mode.guard for mode in self._guards))
        modes = [
            replace(
                mode,
                guard=otherwise if block.otherwise else mode.guard,
                defined_when=not_evident(mode.defined_when, (safe, *controls, *mode.disturbances)),
            )
            for mode, block in zip(modes, program.modes, strict=True)
        ]
        name = program.systems[0].text if program.systems else None
        guards_defined = not_evident(all_of(guard_needs), (safe, *controls))
        overrides = MappingProxyType(dict(self._overrides))
        model = Model(name, safe, controls, tuple(modes), guards_defined, settings, self._report.source, overrides)
        if self._guards:
            return replace(model, is_covered=check_guards(model, self._guards, self._report))
        return model

    def _declare(self, lowering: Lowering, names: Sequence[tree.Name], letter: str) -> tuple[Variable, ...]:
        variables = tuple(
            Variable(name.text, sympy.Symbol(f"{letter}{next(self._counters[letter]):03}")) for name in names
        )
        for variable in variables:
            lowering.bind(variable.name, variable.symbol)
        return variables

    def _declare_inputs(
        self, lowering: Lowering, statements: Sequence[tree.Inputs], letter: str
    ) -> list[tuple[tree.Inputs, tuple[Variable, ...]]]:
        declared = [(inputs, self._declare(lowering, inputs.names, letter)) for inputs in statements]
        for inputs, variables in declared:
            for variable, members in zip(variables, inputs.sets, strict=True):
                if isinstance(members, tree.Choices):
                    lowering.listed[variable.symbol] = members.operands
        return declared

    def _override(self, name: str, text: str) -> None:
        report = Report(Source(tidy(text), f"<param {name}>"))
        known = [param.name.text for param in self._program.params]
        if name not in known and not self._report.errors:
            fix = did_you_mean(name, known) or ("its params are " + ", ".join(known) if known else "it has none")
            report.error(Span(0, len(text)), f"the model has no param `{name}`", fix)
        node = parse_fragment(report)
        Checker(tree.Program(), report).check_value(node, {}, CONSTANT._replace(fix=None))
        with suppress(Skipped):
            self.lowering.bind(name, Lowering(report).value(node))
        report.raise_errors()

    def _regions(
        self, lowering: Lowering, declared: list[tuple[tree.Inputs, tuple[Variable, ...]]], role: str
    ) -> tuple[Region, ...]:
        regions: list[Region] = []
        for inputs, variables in declared:
            try:
                regions += input_regions(lowering, inputs, variables, role)
            except Skipped:
                self._sets_are_sound = False
        if math.prod(len(region.values) or 1 for region in regions) > limits.FINITE_CHOICES:
            message = f"the finite sets have more than the limit of {limits.FINITE_CHOICES:,} combinations"
            raise lowering.fail(declared[-1][0].span, message)
        return tuple(regions)

    def _mode(self, block: tree.ModeBlock, shared: tuple[Region, ...], guard_needs: list[Condition]) -> Mode:
        lowering = Lowering(self._report, self.lowering)
        declared = self._declare_inputs(lowering, block.disturbances, "d")
        lowering.define(block.lets)
        own = self._regions(lowering, declared, "the disturbance set")
        regions = (*shared, *(replace(region, is_shared=False) for region in own))
        written = {update.name.text: update.value for update in block.updates}
        updates: list[Expr] = []
        with lowering.collecting_needs() as needs:
            for state in self._states:
                with suppress(Skipped):
                    updates += [lowering.value(written[state.name])] if state.name in written else []
        spans = tuple(written[state.name].span for state in self._states if state.name in written)
        used = set().union(*(expr.free_symbols for expr in updates), *map(symbols_in, needs))
        regions = tuple(region for region in regions if used & set(region.symbols))
        name = block.name.text if block.name else "main"
        mode = Mode(name, ALWAYS, regions, tuple(updates), all_of(needs), block.span, spans)
        if block.guard and (self._sets_are_sound or not self._controls):
            with suppress(Skipped), lowering.collecting_needs() as needs:
                mode = replace(mode, guard=unfolded(lowering.condition(block.guard)))
                guard_needs += needs
                self._guards.append(mode)
        return mode

    def _settings(self) -> Mapping[str, Mapping[str, Any]]:
        settings: dict[str, dict[str, Any]] = {}
        for block in self._program.settings:
            try:
                method = check_method(block.method.text) if block.method else ""
            except ValueError as refusal:
                self._report.error((block.method or block).span, str(refusal))
                continue
            for setting in block.settings:
                name = setting.name.text.lower()
                try:
                    settings.setdefault(method, {})[name] = check_setting(method, name, self._plain(setting.value))
                except ValueError as refusal:
                    self._report.error(setting.span, str(refusal))
                except Skipped:
                    continue
        return MappingProxyType({method: MappingProxyType(values) for method, values in settings.items()})

    def _plain(self, node: tree.Node) -> Any:
        if isinstance(node, tree.Several):
            return [self._plain(item) for item in node.operands]
        errors_before = len(self._report.errors)
        try:
            value = self.lowering.value(node)
        except Skipped:
            if len(self._report.errors) > errors_before:
                raise
            return self._report.source.quote(node.span)
        if value.free_symbols:
            return self._report.source.quote(node.span)
        return float(value) if value.is_Rational else constant_range(value)[1]
