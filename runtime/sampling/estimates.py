"""A volume and its error, from independent rounds. Volumes travel as logarithms, since 100 states overflow."""

import math
from typing import NamedTuple

import numpy as np

from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

ROUNDS = 16  # independent repeats, whose scatter gives the error
UNSEEN_HITS = 6  # a set that should be hit this often is missed as rarely as three standard errors are passed
_LEAST_EFFECTIVE_DRAWS = 200  # with fewer, a heavy tail of weights may not have shown itself
_ROUNDING = 1e-9  # relative, with room to spare


class Volume(NamedTuple):
    value: float
    error: float | None = None  # three standard errors; None if the value is not sampled

    @property
    def upper_bound(self) -> float:
        """With the error added, and room for the rounding of a value that came through logarithms or Qhull."""
        return (self.value + (self.error or 0)) * (1 + _ROUNDING)


class LogSize(NamedTuple):
    log_value: float
    log_error: float

    @classmethod
    def at_most(cls, log_bound: float, log_guess: float = -math.inf) -> "LogSize":
        """Where all that is known is an upper bound."""
        return cls(min(log_guess, log_bound), log_bound)

    @classmethod
    def within(cls, log_value: float, spread: float) -> "LogSize":
        """Where `spread` is the error of the logarithm."""
        return cls(log_value, log_value + logarithm(math.expm1(spread)))

    @property
    def relative_error(self) -> float:
        return exponential(self.log_error - self.log_value)

    def scaled(self, log_factor: float) -> "LogSize":
        return LogSize(self.log_value + log_factor, self.log_error + log_factor)

    def volume(self) -> Volume:
        return Volume(exponential(self.log_value), max(exponential(self.log_error), math.ulp(0.0)))


def is_spent(budget: Budget | None) -> bool:
    return budget is not None and budget.stop_reason is not None


def logarithm(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


def exponential(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(value))


def log_ball_volume(size: int) -> float:
    return size / 2 * math.log(math.pi) - math.lgamma(size / 2 + 1)


def error_of_mean(rounds: Floats) -> float:
    """Three standard errors, widened as Student's law asks for a scatter that few rounds have measured."""
    freedom = len(rounds) - 1
    widening = 1 + 2.5 / freedom + 11 / freedom**2  # fits the quantiles of 99.73% to 5%, from four rounds up
    return 3 * widening * float(rounds.std(ddof=1)) / math.sqrt(len(rounds))


def ratio(parts: Floats, wholes: Floats) -> tuple[float, float]:
    """Of the sums over the rounds, with its error."""
    share = float(parts.sum() / wholes.sum())
    return share, error_of_mean((parts - share * wholes) / wholes.mean())


def weighted_mean(log_weights: Floats) -> tuple[LogSize, bool]:
    """Of independent draws, and whether enough of them carry weight for its error to be trusted."""
    top = float(log_weights.max())
    if top == -math.inf:
        return LogSize.at_most(math.inf), False
    weights = np.exp(log_weights - top)
    estimate = LogSize.within(top + math.log(weights.mean()), error_of_mean(weights) / float(weights.mean()))
    return estimate, bool(weights.sum() ** 2 >= _LEAST_EFFECTIVE_DRAWS * (weights @ weights))
