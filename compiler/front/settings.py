"""A model's `settings` blocks, as plain values."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from dsps.compiler.front.lowering import Lowering
from dsps.compiler.intervals.ranges import constant_range
from dsps.compiler.model.refusals import Skipped
from dsps.dsl import tree
from dsps.dsl.settings import check_method, check_setting


def read_settings(lowering: Lowering, blocks: Sequence[tree.SettingsBlock]) -> Mapping[str, Mapping[str, Any]]:
    settings: dict[str, dict[str, Any]] = {}
    for block in blocks:
        try:
            method = check_method(block.method.text) if block.method else ""
        except ValueError as refusal:
            lowering.report.error((block.method or block).span, str(refusal))
            continue
        for setting in block.settings:
            name = setting.name.text.lower()
            try:
                settings.setdefault(method, {})[name] = check_setting(method, name, _plain(lowering, setting.value))
            except ValueError as refusal:
                lowering.report.error(setting.span, str(refusal))
            except Skipped:
                continue
    return MappingProxyType({method: MappingProxyType(values) for method, values in settings.items()})


def _plain(lowering: Lowering, node: tree.Node) -> Any:
    """What is not a number stays text, for the setting's own check to take or refuse."""
    if isinstance(node, tree.Several | tree.Matrix):
        return [_plain(lowering, item) for item in node.operands]
    report, errors_before = lowering.report, len(lowering.report.errors)
    try:
        values = list(lowering.array(node).flat)
    except Skipped:
        if len(report.errors) > errors_before:
            raise
        return report.source.quote(node.span)
    if any(value.free_symbols for value in values):
        return report.source.quote(node.span)
    numbers = [float(value) if value.is_Number else constant_range(value)[1] for value in values]
    return numbers if len(numbers) > 1 else numbers[0]
