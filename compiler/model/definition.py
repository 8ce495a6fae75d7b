"""The immutable model: the paper's DSPS (Definition 1), with controls.

Symbols are generated (`x000`, `u000`, `d000`). A user's names live only in `Variable.name`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Comparison, Condition, all_of, comparisons
from dsps.compiler.algebra.limits import Box
from dsps.dsl.diagnostics import Diagnostic, ModelError, Source, Span


@dataclass(frozen=True)
class Variable:
    name: str
    symbol: Expr


@dataclass(frozen=True)
class Region:
    """A closed, bounded set: the safe set, or the range of some inputs."""

    variables: tuple[Variable, ...]
    constraints: tuple[Comparison, ...]
    box: Box  # proved to hold the set
    is_box: bool = False  # the set is exactly its box
    values: tuple[Fraction, ...] = ()  # ascending; a finite set has one variable and no constraints
    defined_when: Condition = ALWAYS
    is_shared: bool = field(default=True, compare=False)  # not declared inside a mode
    span: Span = field(default=Span(), compare=False)

    @property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(variable.symbol for variable in self.variables)

    @property
    def condition(self) -> Condition:
        """Membership, for a set that is not finite."""
        return all_of([self.defined_when, *self.constraints])


@dataclass(frozen=True)
class Mode:
    name: str
    guard: Condition
    disturbances: tuple[Region, ...]  # D_i is their product
    updates: tuple[Expr, ...]
    defined_when: Condition = ALWAYS
    span: Span = field(default=Span(), compare=False)
    update_spans: tuple[Span, ...] = field(default=(), compare=False)


@dataclass(frozen=True)
class Model:
    """Two models are equal when their mathematics and names are, however they were written."""

    name: str | None
    safe: Region
    controls: tuple[Region, ...]
    modes: tuple[Mode, ...]
    guards_defined_when: Condition = ALWAYS
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)  # "" is for all methods
    source: Source = field(default=Source(""), compare=False)
    params: Mapping[str, str] = field(default_factory=dict, compare=False)  # overrides of the text's
    warnings: tuple[Diagnostic, ...] = field(default=(), compare=False)
    is_covered: bool = field(default=True, compare=False)  # it is proved that every safe state has a mode

    def __repr__(self) -> str:
        return f"<dsps.Model {self.name or self.source.filename}: states {', '.join(self.state_names)}>"

    @property
    def states(self) -> tuple[Variable, ...]:
        return self.safe.variables

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @property
    def control_variables(self) -> tuple[Variable, ...]:
        return variables_of(self.controls)

    @property
    def control_names(self) -> tuple[str, ...]:
        return tuple(control.name for control in self.control_variables)

    @property
    def disturbances(self) -> tuple[Region, ...]:
        """Of all the modes, each once."""
        return tuple(dict.fromkeys(region for mode in self.modes for region in mode.disturbances))

    @property
    def variables(self) -> tuple[Variable, ...]:
        """States, controls, then disturbances: the order of every kernel's inputs."""
        return (*self.states, *self.control_variables, *variables_of(self.disturbances))

    @property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(variable.symbol for variable in self.variables)

    @property
    def partial_conditions(self) -> tuple[Comparison, ...]:
        """What must hold for every expression to be defined."""
        owners = (
            self.safe.defined_when,
            self.guards_defined_when,
            *(mode.defined_when for mode in self.modes),
        )
        return tuple(comparisons(all_of(owners)))

    def formulas(self) -> Iterator[tuple[Expr, Span]]:
        """Every expression of the model, with its place in the text."""
        for mode in self.modes:
            yield from zip(mode.updates, mode.update_spans, strict=True)
        regions = (self.safe, *self.controls, *self.disturbances)
        conditions = [*(region.condition for region in regions), *(mode.guard for mode in self.modes)]
        for atom in (
            *(atom for condition in conditions for atom in comparisons(condition)),
            *self.partial_conditions,
        ):
            yield atom.expr, atom.span

    def error(self, span: Span, message: str, fix: str | None = None) -> ModelError:
        return ModelError([self.source.diagnose(span, message, fix)])


def variables_of(regions: tuple[Region, ...]) -> tuple[Variable, ...]:
    return tuple(variable for region in regions for variable in region.variables)


def box_of(regions: tuple[Region, ...]) -> Box:
    return tuple(side for region in regions for side in region.box)


def point_text(variables: Sequence[Variable], point: Iterable[Fraction | float]) -> str:
    return ", ".join(f"{v.name} = {float(value):.10g}" for v, value in zip(variables, point, strict=True))
