"""The language: text to a checked syntax tree, or to diagnostics."""

from dsps.dsl.checker import Checker
from dsps.dsl.diagnostics import Diagnostic, ModelError, Report, Source
from dsps.dsl.source import tidy
from dsps.dsl.syntax.parser import parse_program
from dsps.dsl.tree import Program

__all__ = ["Diagnostic", "ModelError", "parse"]


def parse(text: str, filename: str = "<text>") -> Program:
    """The checked tree of a model's text. Raises ModelError with every error found."""
    report = Report(Source(tidy(text), filename))
    program = parse_program(report)
    Checker(program, report).check_program()
    report.raise_errors()
    return program
