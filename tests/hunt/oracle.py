"""What a model's text means, read from its syntax tree as written: nothing is simplified, and nothing compiled."""

from itertools import pairwise
from typing import NamedTuple

from flint import arb, fmpq

from dsps.dsl import parse, tree
from hunt import arithmetic
from hunt.arithmetic import Undecided, Undefined, conjunction, denial, disjunction

_PROBES = [fmpq(3, 7), fmpq(-11, 13)]  # steps that no model is likely to be periodic in


class Scope:
    """Turns nodes into functions of a dict of variables. A param or a let is written out where it is used."""

    def __init__(self, bindings, continuous):
        self._bindings, self._continuous = {binding.name.text: binding.value for binding in bindings}, continuous

    def value(self, node):
        if isinstance(node, tree.Number):
            number = arithmetic.exact(node.value)
            return lambda _: number
        if isinstance(node, tree.Name):
            return self._name(node.text)
        parts = [self.value(operand) for operand in node.operands]
        match node:
            case tree.Sum(signs=signs):
                terms = list(zip(signs, parts, strict=True))
                return lambda at: sum([part(at) if sign > 0 else -part(at) for sign, part in terms])
            case tree.Product(divides=divides):
                return lambda at: _product(parts, divides, at)
            case tree.Power():
                return lambda at: self._power(*parts, at)
            case tree.Call(function=name):
                function = arithmetic.FUNCTIONS[name.text]
                return lambda at: function(*[part(at) for part in parts])
        raise NotImplementedError(f"the oracle cannot evaluate a {type(node).__name__}")

    def truth(self, node):
        """Of a guard. Every part is evaluated, since every part must be defined."""
        if isinstance(node, tree.Logic):
            parts = [self.truth(operand) for operand in node.operands]
            join = {"and": conjunction, "or": disjunction, "not": lambda truths: denial(*truths)}[node.connective]
            return lambda at: join([part(at) for part in parts])
        if isinstance(node, tree.Membership) and isinstance(node.operands[-1], tree.Choices):
            *subjects, choices = node.operands
            rows = [[self._difference(subject, choice) for choice in choices.operands] for subject in subjects]
            return lambda at: conjunction([any(difference(at) == 0 for difference in row) for row in rows])
        tests = [(arithmetic.RELATIONS[sign], self._difference(left, right)) for left, sign, right in _pairs(node)]
        return lambda at: conjunction([holds(difference(at)) for holds, difference in tests])

    def excesses(self, node):
        """Of a closed set: functions that are all at most 0 in it."""
        if isinstance(node, tree.Logic) and node.connective == "and":
            return [excess for operand in node.operands for excess in self.excesses(operand)]
        return [
            self._difference(left, right) if "<" in sign else self._difference(right, left)
            for left, sign, right in _pairs(node)
        ]

    def _difference(self, left, right):
        first, second = self.value(left), self.value(right)
        return lambda at: first(at) - second(at)

    def _name(self, name):
        if name in self._bindings:
            return self.value(self._bindings[name])
        if name in tree.PI_NAMES:
            return lambda at: at[name] if name in at else arb.pi()
        return lambda at: at[name]

    def _power(self, base, exponent, at):
        lower, upper = base(at), exponent(at)
        return arithmetic.power(lower, upper, lower > 0 or not self._varies(exponent, upper, at))

    def _varies(self, function, value, at):
        """Whether it moves when the continuous variables do, which `2 + x - x` does not."""
        names = sorted(self._continuous & at.keys())
        for probe in _PROBES:
            try:
                moved = function(at | {name: at[name] + probe**place for place, name in enumerate(names, 1)})
            except Undefined:
                continue
            if arithmetic.nonzero(moved - value):
                return True
        return False


def _product(parts, divides, at):
    total = parts[0](at)
    for part, is_divisor in zip(parts[1:], divides[1:], strict=True):
        total = arithmetic.divide(total, part(at)) if is_divisor else total * part(at)
    return total


def _pairs(node):
    """A chain or a range as (left, relation, right)."""
    if isinstance(node, tree.Chain):
        return [(a, sign, b) for (a, b), sign in zip(pairwise(node.operands), node.relations, strict=True)]
    if not isinstance(node, tree.Membership):
        raise NotImplementedError(f"the oracle cannot read a {type(node).__name__} as a comparison")
    *subjects, bounds = node.operands
    low, high = bounds.operands
    return [pair for subject in subjects for pair in ((low, "<=", subject), (subject, "<=", high))]


def _holds(excesses, at):
    """A point at which the condition is undefined is not in the set."""
    truths = []
    for excess in excesses:
        try:
            truths.append(denial(arithmetic.positive(excess(at))))
        except Undefined:
            return False
        except Undecided:
            truths.append(None)
    return conjunction(truths)


class InputSet:
    """Some `disturbance` statements, or some `control` statements, as one set."""

    def __init__(self, statements, scope):
        self.names, self.ranges, self.choices, self._excesses = [], {}, {}, []
        for statement in statements:
            self._excesses += scope.excesses(statement.where) if statement.where else []
            for name, members in zip(statement.names, statement.sets, strict=True):
                self.names.append(name.text)
                if members is not None:
                    table = self.choices if isinstance(members, tree.Choices) else self.ranges
                    table[name.text] = [scope.value(member)({}) for member in members.operands]
        self.is_finite = len(self.choices) == len(self.names)

    def holds(self, at):
        ends = [end for name, (low, high) in self.ranges.items() for end in (low - at[name], at[name] - high)]
        listed = all(at[name] in choices for name, choices in self.choices.items())
        return conjunction([listed, *(denial(arithmetic.positive(end)) for end in ends), _holds(self._excesses, at)])


class Mode(NamedTuple):
    guard: object  # None where the mode has no `when`
    otherwise: bool
    disturbances: InputSet
    updates: list


class Oracle:
    """A state is a tuple of numbers, and an input is a dict. Call it under `arithmetic.precision()`."""

    def __init__(self, text):
        self._program = program = parse(text)
        self.states = [name.text for name in program.states]
        scope = self._scope()
        self.controls = InputSet(program.controls, scope)
        self.excesses = [excess for condition in program.safe for excess in scope.excesses(condition)]
        self.modes = [self._mode(block) for block in program.modes]

    def named(self, state):
        return dict(zip(self.states, state, strict=True))

    def is_safe(self, state):
        return _holds(self.excesses, self.named(state))

    def firing(self, state, control):
        """For each mode, whether it may fire. Raises Undefined or Undecided."""
        at = self.named(state) | control
        guards = [mode.guard(at) if mode.guard else True for mode in self.modes]
        unguarded = denial(disjunction(truth for truth, mode in zip(guards, self.modes, strict=True) if mode.guard))
        return [unguarded if mode.otherwise else truth for truth, mode in zip(guards, self.modes, strict=True)]

    def step(self, mode, state, inputs):
        """The next state. Raises Undefined or Undecided."""
        at = self.named(state) | inputs
        return tuple([arithmetic.shortened(update(at)) for update in mode.updates])

    def _scope(self, lets=(), disturbances=()):
        program = self._program
        continuous = {
            name.text
            for statement in (*program.controls, *program.disturbances, *disturbances)
            for name, members in zip(statement.names, statement.sets, strict=True)
            if not isinstance(members, tree.Choices)
        }
        return Scope((*program.params, *program.lets, *lets), continuous | set(self.states))

    def _mode(self, block):
        scope = self._scope(block.lets, block.disturbances)
        updates = {update.target.text: scope.value(update.value) for update in block.updates}
        disturbances = InputSet((*self._program.disturbances, *block.disturbances), scope)
        guard = scope.truth(block.guard) if block.guard else None
        return Mode(guard, block.otherwise, disturbances, [updates[name] for name in self.states])
