"""The ways in which a run can fail, apart from a ModelError."""


class InputError(ValueError):
    """A bad setting, point, or result file."""


class SolveError(RuntimeError):
    """A solver failed, or a limit was reached with nothing to show."""

    def __init__(self, message: str, was_interrupted: bool = False) -> None:
        super().__init__(message)
        self.was_interrupted = was_interrupted


class OutsideSetError(ValueError):
    """A control was asked for at a state outside the set. `rows` are the indices of such states."""

    def __init__(self, message: str, rows: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.rows = rows
