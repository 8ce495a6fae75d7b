"""What a model declares, and which of it each place may hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dsps.dsl import tree


@dataclass(frozen=True)
class Declared:
    role: str  # state, param, let, disturbance, control, or feedback for a control that has one
    name: tree.Name
    value: tree.Node | None = None


Scope = Mapping[str, Declared]


class Place(NamedTuple):
    """Where an expression stands, and so what it may hold."""

    words: str
    roles: frozenset[str]
    fix: str | None = None
    own_names: frozenset[str] = frozenset()
    is_guard: bool = False
    takes_logic: bool = False  # `or` and `not`
    takes_lqr: bool = False
    takes_equality: bool = False  # of states


CONSTANT = Place("a constant", frozenset(), "use numbers and params only")
CANDIDATE = Place("a candidate set", frozenset({"state", "feedback"}), "it is a set of states alone")
SAFE_SET = CANDIDATE._replace(words="the safe set", takes_logic=True)
INITIAL = SAFE_SET._replace(words="the initial set", takes_equality=True)
WINDOW = Place("the window", frozenset({"state"}), "give a range for each state")
PERIODIC = WINDOW._replace(words="a periodic range")
FEEDBACK = Place("a feedback", frozenset({"state"}), "it is computed from the states alone", takes_lqr=True)
BACKUP = FEEDBACK._replace(words="a backup", roles=frozenset({"state", "feedback"}))
UPDATE = Place("an update", frozenset({"state", "disturbance", "control", "feedback"}))
GUARD = Place(
    "a guard",
    frozenset({"state", "control", "feedback"}),
    "for a mode that the disturbance picks, leave the guard out",
    is_guard=True,
    takes_logic=True,
)


def declarations(owner: tree.Program | tree.ModeBlock) -> list[Declared]:
    found = [Declared("let", let.name, let.value) for let in owner.lets]
    found += [Declared("disturbance", name) for inputs in owner.disturbances for name in inputs.names]
    if isinstance(owner, tree.Program):
        found += [Declared("state", name) for name in owner.states]
        found += [Declared("param", param.name, param.value) for param in owner.params]
        closed = [name for law in owner.feedbacks for name in tree.named_by(law.target)]
        for name in (name for inputs in owner.controls for name in inputs.names):
            found.append(Declared("feedback" if tree.Name(name.span, name.text) in closed else "control", name))
    return sorted(found, key=lambda declared: declared.name.span)
