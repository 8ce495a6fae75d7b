"""How a step of the compiler gives up."""

from dsps.dsl.diagnostics import Span

INFINITY_IS_A_BOUND = "`inf` stands only as a bound, and takes no arithmetic"


class Refused(Exception):
    """An error that is still to be reported: at its own span, or else at that of the node in hand."""

    def __init__(self, message: str, fix: str | None = None, span: Span | None = None) -> None:
        self.message, self.fix, self.span = message, fix, span


class Skipped(Exception):
    """This part has an error that is already reported."""
