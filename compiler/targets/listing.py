"""A model as it was understood: in the language, and as plain data for JSON."""

from collections.abc import Mapping
from typing import Any

from dsps.compiler.algebra.conditions import ALWAYS, Condition, all_of
from dsps.compiler.algebra.limits import WHOLE_LINE, Limits
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Backup, Region, variables_of
from dsps.compiler.model.plant import WrittenMode
from dsps.compiler.targets.printer import Printer, declared_names, number_text


def model_text(model: Model) -> str:
    """Text that compiles to the same model, with params, lets, matrices and `lqr` written out."""
    plant, printer = model.plant, _printer(model)
    shared = {region: None for mode in plant.modes for region in mode.disturbances if region.is_shared}
    lines = [f"system {model.name}", ""] if model.name else []
    lines.append(f"state {declared_names(model.states)}")
    lines += [f"control {text}" for text in printer.declarations(plant.controls)]
    lines += [f"disturbance {text}" for text in printer.declarations(sorted(shared, key=lambda r: str(r.symbols)))]
    if plant.sampling:
        lines.append(
            f"period {printer.expression(plant.sampling.period)}" + (" by euler" if plant.sampling.by_euler else "")
        )
    if set_lines := _set_lines(model, printer):
        lines += ["", *set_lines]
    for written, mode in zip(plant.modes, model.modes, strict=True):
        lines += ["", *_mode_lines(model, written, _defined_when(model, written, mode.defined_when), printer)]
    if plant.laws:
        lines += ["", *(f"feedback {name} = {law}" for name, law in _laws(model, printer).items())]
    for backup in model.backups:
        body = (f"    {name} = {law}" for name, law in _inputs(model, backup, printer).items())
        lines += ["", f"backup {backup.name}".rstrip() + " {", *body, "}"]
    for method, values in model.settings.items():
        lines += ["", f"settings {method}".rstrip() + " {", *_setting_lines(values), "}"]
    return "\n".join(lines) + "\n"


def model_data(model: Model) -> dict[str, Any]:
    """Numbers are exact, so they are strings. The keys of a part that the model does not use are left out."""
    plant, printer = model.plant, _printer(model)

    def optional(condition: Condition) -> str | None:
        return None if condition == ALWAYS else printer.condition(condition)

    modes = [
        {
            "name": mode.name,
            "guard": optional(written.guard),
            "disturbances": [_region_data(region, printer) for region in mode.disturbances],
            **_update_data(model, written, printer),
            "defined_when": optional(_defined_when(model, written, mode.defined_when)),
        }
        for written, mode in zip(plant.modes, model.modes, strict=True)
    ]
    sometimes = {
        "period": plant.sampling and printer.expression(plant.sampling.period),
        "by_euler": plant.sampling and plant.sampling.by_euler,
        "feedback": _laws(model, printer),
        "backups": [{"name": b.name or None, "inputs": _inputs(model, b, printer)} for b in model.backups],
        "periodic": {model.state_names[axis]: list(map(printer.expression, ends)) for axis, *ends in plant.periodic},
        "window": plant.window and _limits_data(plant.window),
        "initial": model.initial and _region_data(model.initial, printer),
    }
    return {
        "name": model.name,
        "states": list(model.state_names),
        "safe": _region_data(model.safe, printer),
        "controls": [_region_data(region, printer) for region in model.controls],
        "modes": modes,
        "settings": {method or "all": dict(values) for method, values in model.settings.items()},
        **{key: value for key, value in sometimes.items() if value},
    }


def _printer(model: Model) -> Printer:
    plant = model.plant
    return Printer(
        (*plant.states, *variables_of((*plant.controls, *(r for mode in plant.modes for r in mode.disturbances))))
    )


def _laws(model: Model, printer: Printer) -> dict[str, str]:
    laws = model.plant.laws
    return {v.name: printer.expression(laws[v.symbol]) for v in variables_of(model.plant.controls) if v.symbol in laws}


def _inputs(model: Model, backup: Backup, printer: Printer) -> dict[str, str]:
    return dict(zip(model.control_names, map(printer.expression, backup.inputs), strict=True))


def _defined_when(model: Model, written: WrittenMode, at_the_sample: Condition) -> Condition:
    flows = (flow for flow in model.flows if flow.rates == tuple(written.updates[axis] for axis in written.flowing))
    return all_of([at_the_sample, *(flow.defined_when for flow in flows)])


def _set_lines(model: Model, printer: Printer) -> list[str]:
    plant, names = model.plant, model.state_names
    lines = [f"safe {printer.condition(piece)}" for piece in plant.safe]
    if not model.safe.is_box and set(model.safe.limits) != {WHOLE_LINE}:
        sides = zip(names, model.safe.limits, strict=True)
        lines.append("# within " + ", ".join(f"{n} in [{float(a):.10g}, {float(b):.10g}]" for n, (a, b) in sides))
    for need in (model.safe.defined_when, model.guards_defined_when):
        lines += [] if need == ALWAYS else [f"# unsafe unless {printer.condition(need)}"]
    for axis, low, high in plant.periodic:
        lines.append(f"periodic {names[axis]} in [{printer.expression(low)}, {printer.expression(high)}]")
    for name, (low, high) in zip(names, plant.window or (), strict=False):
        lines += [] if (low, high) == WHOLE_LINE else [f"window {name} in [{printer.end(low)}, {printer.end(high)}]"]
    return lines + [
        f"initial {printer.condition(piece)}" for piece in (model.initial.constraints if model.initial else ())
    ]


def _mode_lines(model: Model, mode: WrittenMode, defined_when: Condition, printer: Printer) -> list[str]:
    body = [f"disturbance {text}" for text in printer.declarations(r for r in mode.disturbances if not r.is_shared)]
    for axis, (name, update) in enumerate(zip(model.state_names, mode.updates, strict=True)):
        body.append((f"der({name})" if axis in mode.flowing else f"{name}'") + f" = {printer.expression(update)}")
    if defined_when != ALWAYS:
        body.append(f"# unsafe unless {printer.condition(defined_when)}")
    if len(model.modes) == 1 and mode.name == "main" and mode.guard == ALWAYS:
        return body
    guard = "" if mode.guard == ALWAYS else f" when {printer.condition(mode.guard)}"
    return [f"mode {mode.name}{guard} {{", *(f"    {line}" for line in body), "}"]


def _update_data(model: Model, mode: WrittenMode, printer: Printer) -> dict[str, dict[str, str]]:
    data: dict[str, dict[str, str]] = {"updates": {}}
    for axis, (name, update) in enumerate(zip(model.state_names, mode.updates, strict=True)):
        data.setdefault("rates" if axis in mode.flowing else "updates", {})[name] = printer.expression(update)
    return data


def _region_data(region: Region, printer: Printer) -> dict[str, Any]:
    return {
        "variables": [variable.name for variable in region.variables],
        "constraints": [printer.condition(constraint) for constraint in region.constraints],
        "values": [number_text(value) for value in region.values] or None,
        "box": _limits_data(region.limits),
    }


def _limits_data(limits: Limits) -> list[list[str | None]]:
    """An infinite end is null."""
    return [[None if isinstance(end, float) else number_text(end) for end in side] for side in limits]


def _setting_lines(values: Mapping[str, Any]) -> list[str]:
    def text(value: Any) -> str:
        return f"({', '.join(map(text, value))})" if isinstance(value, list) else str(value)

    return [f"    {name} = {text(value)}" for name, value in values.items()]
