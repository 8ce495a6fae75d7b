"""What a model's text means, read from its syntax tree as written: nothing is simplified, and nothing compiled."""

from typing import NamedTuple

from flint import arb, fmpq

from dsps.dsl import parse, tree
from hunt.meaning import arithmetic, conditions
from hunt.meaning.arithmetic import Undecided, Undefined, conjunction, denial, disjunction
from hunt.meaning.entries import Entries, difference, names_of, product, total
from hunt.meaning.flows import Flow

_PROBES = [fmpq(3, 7), fmpq(-11, 13)]  # steps that no model is likely to be periodic in


class Function(NamedTuple):
    """Of a dict of variables. It keeps its node, for `floats`."""

    node: tree.Node
    evaluate: object

    def __call__(self, at):
        return self.evaluate(at)


class Scope:
    """Turns nodes into functions of a dict of variables."""

    def __init__(self, entries, continuous):
        self.entries, self._continuous = entries, continuous

    def constant(self, node):
        return self._value(self.entries.of(node).item())({})

    def function(self, entry):
        return Function(entry, self._value(entry))

    def excesses(self, node):
        """Of a closed set: functions that are all at most 0 in it."""
        return [self.function(excess) for excess in conditions.excesses(conditions.written_out(node, self.entries))]

    def guard(self, node):
        condition = conditions.written_out(node, self.entries)
        return Function(condition, self._truth(condition))

    def _value(self, node):
        if isinstance(node, tree.Number):
            number = arithmetic.exact(node.value)
            return lambda _: number
        if isinstance(node, tree.Name):
            name = node.text
            return (lambda at: at[name] if name in at else arb.pi()) if name in tree.PI_NAMES else lambda at: at[name]
        parts = [self._value(operand) for operand in node.operands]
        match node:
            case tree.Sum(signs=signs):
                terms = list(zip(signs, parts, strict=True))
                return lambda at: sum([part(at) if sign > 0 else -part(at) for sign, part in terms])
            case tree.Product(divides=(_, True)):
                return lambda at: arithmetic.divide(parts[0](at), parts[1](at))
            case tree.Product():
                return lambda at: parts[0](at) * parts[1](at)
            case tree.Power():
                return lambda at: self._power(*parts, at)
        function = arithmetic.FUNCTIONS[node.function.text]
        return lambda at: function(*[part(at) for part in parts])

    def _truth(self, node):
        """Every part is evaluated, since every part must be defined."""
        if isinstance(node, tree.Logic):
            parts = [self._truth(operand) for operand in node.operands]
            join = {"and": conjunction, "or": disjunction, "not": lambda truths: denial(*truths)}[node.connective]
            return lambda at: join([part(at) for part in parts])
        holds, lead = arithmetic.RELATIONS[node.relations[0]], self._value(difference(*node.operands))
        return lambda at: holds(lead(at))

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
            for declared, members in zip(statement.names, statement.sets, strict=True):
                self.names += names_of(declared)
                if members is not None:
                    table = self.choices if isinstance(members, tree.Choices) else self.ranges
                    table |= {name: list(map(scope.constant, members.operands)) for name in names_of(declared)}
        self.is_finite = len(self.choices) == len(self.names)

    def holds(self, at):
        ends = [end for name, (low, high) in self.ranges.items() for end in (low - at[name], at[name] - high)]
        listed = all(at[name] in choices for name, choices in self.choices.items())
        return conjunction([listed, *(denial(arithmetic.positive(end)) for end in ends), _holds(self._excesses, at)])


class Mode(NamedTuple):
    guard: Function | None  # None where the mode has no `when`
    otherwise: bool
    disturbances: InputSet
    updates: list  # for a state that flows, its rate
    flow: Flow | None


class Oracle:
    """A state is a tuple of numbers, and an input is a dict. Call it under `arithmetic.precision()`.

    `controls` are the free ones: a feedback's law is written out where its control is used.
    """

    def __init__(self, text):
        self._program = program = parse(text)
        self.states = [name for declared in program.states for name in names_of(declared)]
        scope = self._scope()
        closed = [each for each in program.controls if names_of(each.names[0])[0] in scope.entries.closed]
        self.controls = InputSet([each for each in program.controls if each not in closed], scope)
        safe = [*program.safe, *(limit for statement in closed for limit in conditions.limits(statement))]
        self.excesses = [excess for condition in safe for excess in scope.excesses(condition)]
        self.periodic = {
            name.text: [scope.constant(end) for end in statement.operands[-1].operands]
            for statement in program.periodic
            for subject in statement.operands[:-1]
            for name in scope.entries.of(subject).flat
        }
        self.modes = [self._mode(block) for block in program.modes]

    def named(self, state):
        at = dict(zip(self.states, state, strict=True))
        return at | {name: arithmetic.wrapped(at[name], *ends) for name, ends in self.periodic.items()}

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
        after = {name: arithmetic.shortened(update(at)) for name, update in zip(self.states, mode.updates, strict=True)}
        if mode.flow:
            after |= mode.flow.balls(at)
        return tuple(self.named(after.values()).values())

    def _scope(self, lets=(), disturbances=()):
        program = self._program
        inputs = [
            pair
            for statement in (*program.controls, *program.disturbances, *disturbances)
            for pair in zip(statement.names, statement.sets, strict=True)
        ]
        continuous = {
            name for each, members in inputs if not isinstance(members, tree.Choices) for name in names_of(each)
        }
        entries = Entries([*program.states, *(each for each, _ in inputs)], (*program.params, *program.lets, *lets))
        for feedback in program.feedbacks:
            entries.closed |= entries.assigned(feedback)
        return Scope(entries, continuous | set(self.states))

    def _mode(self, block):
        scope, updates, flow = self._scope(block.lets, block.disturbances), {}, None
        for update in block.updates:
            updates |= scope.entries.assigned(update)
        if rates := [update for update in block.updates if update.is_rate]:
            steps, flow = self._sampled(rates, scope)
            updates |= steps
        disturbances = InputSet((*self._program.disturbances, *block.disturbances), scope)
        guard = scope.guard(block.guard) if block.guard else None
        return Mode(guard, block.otherwise, disturbances, [scope.function(updates[n]) for n in self.states], flow)

    def _sampled(self, assignments, scope):
        """Euler's steps, or else the flow. That reads each feedback's control by name, since it is held."""
        (period,), entries = self._program.periods, scope.entries
        if period.method:
            rates, length = _merged(map(entries.assigned, assignments)), entries.of(period.value).item()
            return {name: total([tree.Name(None, name), product(length, rate)]) for name, rate in rates.items()}, None
        rates = _merged(map(entries.opened().assigned, assignments))
        return {}, Flow(rates, entries.closed, arithmetic.to_float(scope.constant(period.value)))


def _merged(tables):
    return {name: node for table in tables for name, node in table.items()}
