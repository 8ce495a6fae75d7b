"""Text to model."""

import copyreg
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType

from dsps.compiler.algebra.conditions import ALWAYS, Condition, all_of, symbols_in
from dsps.compiler.algebra.limits import WHOLE_LINE
from dsps.compiler.front.coverage import check_guards
from dsps.compiler.front.overrides import ParamValue, override_texts, override_values
from dsps.compiler.front.reader import Reader
from dsps.compiler.front.regions import not_evident, region_of, require_bounded, require_width, with_window
from dsps.compiler.front.relations import lower_condition
from dsps.compiler.front.settings import read_settings
from dsps.compiler.model.definition import Gain, Model
from dsps.compiler.model.parts import Mode, Region, limits_of, symbols_of, variables_of
from dsps.compiler.model.plant import Plant, WrittenMode
from dsps.compiler.model.refusals import Refused, Skipped
from dsps.compiler.reductions import feedback, sampling, wrapping
from dsps.dsl import tree
from dsps.dsl.checker import Checker
from dsps.dsl.diagnostics import ModelError, Report, Source, Span
from dsps.dsl.scopes import CANDIDATE
from dsps.dsl.source import tidy
from dsps.dsl.syntax.parser import parse_fragment, parse_program


def compile_model(
    text: str, params: Mapping[str, ParamValue] | None = None, filename: str = "<text>", gains: Sequence[Gain] = ()
) -> Model:
    """Parses, checks and compiles. Raises ModelError with every error found.

    `gains` stand for the text's `lqr` laws, whose last digits may differ from one machine to the next.
    """
    report = Report(Source(tidy(text), filename))
    program = parse_program(report)
    readings = list(report.warnings)  # how a doubtful matrix was read may be the cause of an error
    (checker := Checker(program, report)).check_program()
    texts = override_texts(program, params or {})
    if not program.unread_declaration and not checker.has_clash and program.states:
        with suppress(Skipped):
            model = _model(program, Reader(program, report, override_values(program, texts, report), gains))
    if report.errors:
        raise ModelError([*report.errors, *readings])
    return replace(model, params=MappingProxyType(texts), warnings=tuple(dict.fromkeys(report.warnings)))


# A model is pickled as its text, for worker processes.
copyreg.pickle(Model, lambda m: (compile_model, (m.source.text, dict(m.params), m.source.filename, m.gains)))


def compile_candidate(model: Model, text: str) -> Condition:
    """A conjunction on the model's states, which may use its params and lets. Raises ModelError."""
    model_report = Report(model.source)
    program = parse_program(model_report)
    lowering = Reader(program, model_report, override_values(program, model.params, model_report), ()).lowering
    report = lowering.report = Report(Source(tidy(text), "<candidate>"))
    node = parse_fragment(report)
    Checker(program, model_report).check_fragment(node, CANDIDATE, report)
    with suppress(Skipped), lowering.collecting_needs() as needs, lowering.reporting(node.span):
        written = all_of([lower_condition(lowering, node), *needs])
        condition = _on_states(model.plant, written, CANDIDATE.words)
        if model.periodic and (union := wrapping.candidate_modulo(model.plant, condition)) is not None:
            condition = _region_of_states(model.plant, union, ALWAYS, CANDIDATE.words, node.span).condition
    report.raise_errors()
    return wrapping.without_restated(model.plant, condition)


def _model(program: tree.Program, reader: Reader) -> Model:
    report = reader.lowering.report
    settings = read_settings(reader.lowering, program.settings)
    plant = reader.plant()
    backups = reader.backups(plant)
    with reader.lowering.reporting(plant.span):
        safe = _safe_region(plant, (program.window or program.states)[0].span)
        initial = _initial_region(program, reader, plant)
    if not reader.is_whole:
        raise Skipped
    _warn_of_bounds_beyond_range(reader, plant)
    controls = feedback.free_controls(plant)
    modes = tuple(_reduced(reader, plant, mode, (safe, *controls)) for mode in plant.modes)
    guards_defined = _may_fail(feedback.closed(plant, plant.guards_defined_when), (safe, *controls))
    name = program.systems[0].text if program.systems else None
    model = Model(
        name,
        safe,
        controls,
        modes,
        guards_defined,
        settings,
        report.source,
        initial=initial,
        plant=plant,
        gains=tuple(reader.gains),
        backups=backups,
    )
    guarded = [mode for mode in modes if mode.name in reader.guarded]
    return replace(model, is_covered=check_guards(model, guarded, report)) if guarded else model


def _warn_of_bounds_beyond_range(reader: Reader, plant: Plant) -> None:
    guards = [mode.guard for mode in plant.modes if mode.name in reader.guarded]
    for condition in (all_of(plant.safe), *guards):
        for atom, name in wrapping.bounds_beyond_range(plant, condition):
            message = f"this bound is outside the periodic range of `{name}`, and is not wrapped into it"
            fix = "write the part on each side of the seam, or move the periodic range"
            reader.lowering.report.warn(atom.span, message, fix)


def _safe_region(plant: Plant, window_span: Span) -> Region:
    condition = all_of([_on_states(plant, all_of(plant.safe), "the safe set"), feedback.input_limits(plant)])
    needs = all_of([_on_states(plant, plant.safe_defined_when, "the safe set"), feedback.input_needs(plant)])
    safe = _region_of_states(plant, condition, needs, "the safe set", plant.span)
    return with_window(require_width(safe, "the safe set"), plant.window or safe.limits, window_span)


def _initial_region(program: tree.Program, reader: Reader, plant: Plant) -> Region | None:
    role = "the initial set"
    if not program.initial:
        return None
    reader.lowering.takes_equality = True
    try:
        with reader.lowering.collecting_needs() as needs:
            written = reader.states_where(program.initial, role)
    finally:
        reader.lowering.takes_equality = False
    condition, defined = (_on_states(plant, part, role) for part in (written, all_of(needs)))
    if plant.periodic:
        limits = region_of(plant.states, condition, defined, role, program.initial[0].span).limits
        if (modulo := wrapping.read_modulo(plant, all_of([defined, condition]), limits)) is not None:
            condition, defined = modulo, ALWAYS
    return require_bounded(_region_of_states(plant, condition, defined, role, program.initial[0].span), role)


def _region_of_states(plant: Plant, condition: Condition, needs: Condition, role: str, span: Span) -> Region:
    condition = wrapping.without_restated(plant, condition)
    return region_of(plant.states, condition, needs, role, span, wrapping.ranges(plant))


def _on_states(plant: Plant, condition: Condition, role: str) -> Condition:
    """With the feedback put in. The checker lets a whole vector pass if some of its entries have one."""
    closed = feedback.closed(plant, condition)
    for control in variables_of(feedback.free_controls(plant)) if plant.laws else ():
        if control.symbol in symbols_in(closed):
            raise Refused(f"the control `{control.name}` has no feedback, so it cannot stand in {role}")
    return closed


def _reduced(reader: Reader, plant: Plant, mode: WrittenMode, regions: tuple[Region, ...]) -> Mode:
    guard = feedback.closed_guard(plant, mode.guard)
    if reader.lowering.report.errors:  # the guards can still be checked
        return Mode(mode.name, guard, (), (), span=mode.span)
    with reader.lowering.reporting(mode.span):
        symbols = symbols_of((regions[0], *plant.controls, *mode.disturbances))
        # Between samples a state may be anywhere.
        anywhere = (WHOLE_LINE,) * len(variables_of((regions[0], *plant.controls))) + limits_of(mode.disturbances)
        mode = replace(mode, rates_defined_when=not_evident(mode.rates_defined_when, symbols, anywhere))
        updates, needs = sampling.next_states(plant, mode)
        if plant.laws:
            reader.lowering.check_sizes(updates)
    needs = feedback.closed(plant, needs)
    used = symbols_in(needs).union(*(update.free_symbols for update in updates)) if mode.disturbances else set()
    disturbances = tuple(region for region in mode.disturbances if not used.isdisjoint(region.symbols))
    defined = _may_fail(needs, (*regions, *disturbances))
    return Mode(mode.name, guard, disturbances, wrapping.wrapped(plant, updates), defined, mode.span, mode.update_spans)


def _may_fail(needs: Condition, regions: tuple[Region, ...]) -> Condition:
    return not_evident(needs, symbols_of(regions), limits_of(regions))
