"""The immutable model: the paper's DSPS (Definition 1), with controls."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Condition, Inequality, all_of, comparisons
from dsps.compiler.algebra.flows import Flow, flows_in
from dsps.compiler.algebra.limits import is_bounded
from dsps.compiler.model.parts import Backup, Mode, Region, Variable, variables_of
from dsps.compiler.model.periodic import PeriodicRange
from dsps.compiler.model.plant import Plant
from dsps.dsl.diagnostics import Diagnostic, ModelError, Source, Span

Gain = tuple[tuple[str, ...], ...]  # of one `lqr`: for each control, its row of K and then the input at rest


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
    initial: Region | None = None
    plant: Plant = field(default=Plant((), (), ()), compare=False)  # what the model was reduced from
    gains: tuple[Gain, ...] = field(default=(), compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)  # on how it was loaded
    backups: tuple[Backup, ...] = ()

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
    def periodic(self) -> tuple[PeriodicRange, ...]:
        return self.plant.periodic

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        """Those that no matrix exponential gives."""
        updates = (update for mode in self.modes for update in mode.updates if update.is_Function)
        return tuple(dict.fromkeys(flow for update in updates for flow in flows_in(update)))

    @cached_property
    def disturbances(self) -> tuple[Region, ...]:
        """Of all the modes, each once."""
        return tuple(dict.fromkeys(region for mode in self.modes for region in mode.disturbances))

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """States, controls, then disturbances: the order of every kernel's inputs."""
        return (*self.states, *self.control_variables, *variables_of(self.disturbances))

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(variable.symbol for variable in self.variables)

    @property
    def partial_conditions(self) -> tuple[Inequality, ...]:
        """What must hold for every expression to be defined."""
        owners = (
            self.safe.defined_when,
            self.guards_defined_when,
            *(mode.defined_when for mode in self.modes),
            *(flow.defined_when for flow in self.flows),
        )
        # sympy may hand out an equal flow of another model's, with that text's places.
        written = {need: need for mode in self.plant.modes for need in comparisons(mode.rates_defined_when)}
        return tuple(written.get(need, need) for need in comparisons(all_of(owners)))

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

    def require_box(self, user: str) -> None:
        """Raises ModelError unless the states and the controls have boxes, which `user` needs."""
        for region in (self.safe, *self.controls):
            sides = zip(region.variables, region.window or region.limits, strict=True)
            if not (names := [variable.name for variable, side in sides if not is_bounded((side,))]):
                continue
            listed = ", ".join(f"`{name}`" for name in names)
            if region is not self.safe:
                raise self.error(region.span, f"{user} needs bounds on the control {listed}")
            fix = f"say where to look, with a line `window {', '.join(names)} in [low, high]`"
            raise self.error(region.span, f"{user} needs a box, and dsps finds no bound on {listed}", fix)

    def require_safe_set(self) -> None:
        if not self.safe.constraints and not self.plant.safe:
            fix = f"add a line `safe {self.state_names[0]} in [-1, 1]`"
            raise self.error(self.safe.span, "the model has no safe set", fix)

    def error(self, span: Span, message: str, fix: str | None = None) -> ModelError:
        return ModelError([self.source.diagnose(span, message, fix)])
