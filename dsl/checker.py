"""Checks names, roles and shapes in a syntax tree. Whatever needs arithmetic is the compiler's."""

import re
from collections.abc import Iterable

from dsps.dsl import limits, tree
from dsps.dsl.diagnostics import Report, Span, did_you_mean
from dsps.dsl.scopes import (
    BACKUP,
    CONSTANT,
    FEEDBACK,
    GUARD,
    INITIAL,
    PERIODIC,
    SAFE_SET,
    UPDATE,
    WINDOW,
    Declared,
    Place,
    Scope,
    declarations,
)

_FUNCTION_SYNONYMS = {
    "ln": "log",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
    "arctan": "atan",
    "sat": "clip",
    "dlqr": "lqr",
    "blkdiag": "diag",
}
_LQR_FIX = "write `feedback u = lqr(Q, R)`"
_COUNTS = ("no values", "one value", "two values", "three values")


class Checker:
    def __init__(self, program: tree.Program, report: Report) -> None:
        self._program = program
        self._report = report
        self._variables_of: dict[Span, dict[str, str]] = {}
        self._resolving: list[Declared] = []
        self.has_clash = False  # a name is declared twice, so no use of it has a meaning
        self.scope = self._extended({}, program)

    def check_program(self) -> None:
        program = self._program
        for extra in program.systems[1:]:
            self._report.error(extra.span, "the system is named twice")
        self._check_declarations(program, self.scope)
        for conditions, place in (
            (program.safe, SAFE_SET),
            (program.initial, INITIAL),
            (program.window, WINDOW),
            (program.periodic, PERIODIC),
        ):
            for condition in conditions:
                self.check_condition(condition, self.scope, place)
        for law in program.feedbacks:
            self.check_value(law.value, self.scope, FEEDBACK)
            self._check_target(law.target, self.scope, {"feedback"}, [])
            self._warn_of_lqr_as_gain(law.value)
        self._no_repeats((block.name for block in program.backups if block.name), "there is already a backup `{}`")
        for law in (law for block in program.backups for law in block.laws):
            self.check_value(law.value, self.scope, BACKUP)
            self._check_target(law.target, self.scope, {"control", "feedback"}, [])
            self._warn_of_lqr_as_gain(law.value, "write `u = lqr(Q, R)`")
        self._check_period()
        self._no_repeats((mode.name for mode in program.modes if mode.name), "there is already a mode `{}`")
        for mode in program.modes:
            self._check_mode(mode)
        for block in program.settings:
            self._no_repeats((setting.name for setting in block.settings), "`{}` is set twice")
        if not program.unread_declaration:
            self._check_nothing_is_missing()

    def check_fragment(self, condition: tree.Node, place: Place, report: Report) -> None:
        """A condition from another text, which uses this program's names."""
        self._check_declarations(self._program, self.scope)
        self._report = report
        self.check_condition(condition, self.scope, place)

    def check_condition(self, node: tree.Node, scope: Scope, place: Place) -> None:
        match node:
            case tree.Logic(connective=connective):
                if connective != "and" and not place.takes_logic:
                    self._report.error(node.span, f"`{connective}` cannot stand in {place.words}")
                for operand in node.operands:
                    self.check_condition(operand, scope, place)
                return
            case tree.Chain(operands=values, relations=relations):
                is_finite = bool({"==", "!="} & set(relations))
            case tree.Membership(operands=(*subjects, tree.Compound() as members)):
                values, is_finite = (*subjects, *members.operands), isinstance(members, tree.Choices)
                self._has_decimal_comma(subjects)
            case _:
                fix = "compare it, as in `x^2 <= 1` or `x in [0, 1]`"
                self._report.error(node.span, f"{place.words} needs a condition here", fix)
                return
        if is_finite and not (place.is_guard or place.takes_equality):
            self._report.error(node.span, f"an equality cannot stand in {place.words}", "use `<=`, `>=` or a range")
        for value in values:
            self.check_value(value, scope, place)

    def check_value(self, root: tree.Node, scope: Scope, place: Place) -> dict[str, str]:
        """Returns the role of each variable that the value depends on."""
        variables: dict[str, str] = {}
        match root:
            case tree.Name():
                return self._check_name(root, scope, place)
            case tree.Number():
                pass
            case tree.Call() if not self._check_call(root, scope, place):
                pass
            case tree.Index(operands=(name, *subscripts)):
                for subscript in subscripts:
                    self.check_value(subscript, scope, CONSTANT._replace(words="an index"))
                return self.check_value(name, scope, place)
            case tree.Chain() | tree.Logic() | tree.Membership():
                self._report.error(root.span, "a condition stands where a number is needed", "use modes to switch")
            case tree.Several():
                if not self._has_decimal_comma(root.operands):
                    self._report.error(root.span, "a list stands where one number is needed")
            case tree.Compound():
                for operand in root.operands:
                    variables |= self.check_value(operand, scope, place)
        return variables

    def _extended(self, outer: Scope, owner: tree.Program | tree.ModeBlock) -> Scope:
        scope = dict(outer)
        for declared in declarations(owner):
            first = scope.setdefault(declared.name.text, declared)
            if first is not declared:
                self.has_clash = True
                line = self._report.source.line_of(first.name.span)
                message = f"`{first.name.text}` is already a {_noun(first.role)}, from line {line}"
                self._report.error(declared.name.span, message, "choose another name")
        return scope

    def _check_declarations(self, owner: tree.Program | tree.ModeBlock, scope: Scope) -> None:
        for declared in declarations(owner):
            self._resolve(declared, scope)
            if isinstance(declared.name, tree.Vector):
                self.check_value(declared.name.size, scope, CONSTANT._replace(words="a size"))
        for inputs in (*owner.disturbances, *(owner.controls if isinstance(owner, tree.Program) else ())):
            for members in dict.fromkeys(inputs.sets):
                for value in members.operands if members else ():
                    self.check_value(value, scope, CONSTANT)
            if inputs.where and any(isinstance(members, tree.Choices) for members in inputs.sets):
                self._report.error(inputs.where.span, "a finite set takes no `where`", "list just the values meant")
            elif inputs.where:
                own = frozenset(name.text for name in inputs.names)
                fix = "scale a fixed set in the update, as in `x*d`"
                self.check_condition(inputs.where, scope, Place("an input's set", frozenset(), fix, own))

    def _check_mode(self, mode: tree.ModeBlock) -> None:
        scope = self._extended(self.scope, mode)
        self._check_declarations(mode, scope)
        if mode.guard:
            self.check_condition(mode.guard, scope, GUARD)
        states = [state.text for state in self._program.states]
        updated = {name.text for update in mode.updates for name in _names_in(update.target)}
        missing = [state for state in states if state not in updated | self._program.unread_names]
        whole = (update.target for update in mode.updates if isinstance(update.target, tree.Name))
        self._no_repeats(whole, "`{}` is updated twice")
        for update in mode.updates:
            self.check_value(update.value, scope, UPDATE)
            self._check_target(update.target, scope, {"state"}, missing)
        if mode.name is None and len(self._program.modes) > 1:
            self._report.error(mode.span, "this update stands outside the modes", "repeat it in every mode")
            return
        for state in missing:
            where = f" in mode `{mode.name.text}`" if mode.name else ""
            span = mode.span if mode.name else self.scope[state].name.span
            self._report.error(
                span, f"the state `{state}` has no update{where}", f"to keep it, write `{state}' = {state}`"
            )

    def _check_target(self, target: tree.Node, scope: Scope, roles: set[str], likely: list[str]) -> None:
        noun = "state" if "state" in roles else "control"
        for name in tree.named_by(target):
            if not isinstance(name, tree.Name):
                self._report.error(name.span, f"only a {noun} can stand left of this `=`")
            elif name.text not in self._program.unread_names and getattr(scope.get(name.text), "role", "") not in roles:
                known = likely or [other for other, declared in scope.items() if declared.role == "control" == noun]
                self._report.error(name.span, f"`{name.text}` is not a {noun}", did_you_mean(name.text, known))
        if not self._report.has_error_in(target.span):
            self.check_value(target, scope, UPDATE)

    def _warn_of_lqr_as_gain(self, law: tree.Node, fix: str = _LQR_FIX) -> None:
        """In MATLAB `lqr` gives K, and the law is -K*x."""
        states = {state.text for state in self._program.states}
        for node, _ in tree.walk(law):
            match node:
                case tree.Sum(operands=terms, signs=signs):
                    suspects = [term for term, sign in zip(terms, signs, strict=True) if sign < 0]
                case tree.Product(operands=(*factors, tree.Name(text=last))) if last in states:
                    suspects = factors
                case _:
                    continue
            for call in suspects:
                if isinstance(call, tree.Call) and call.function.text.lower() == "lqr":
                    self._report.warn(call.span, "`lqr` is the whole law -K*x, and not the gain K", fix)

    def _check_period(self) -> None:
        program = self._program
        rates = [update for mode in program.modes for update in mode.updates if update.is_rate]
        for extra in program.periods[1:]:
            self._report.error(extra.span, "the period is given twice")
        for period in program.periods[:1]:
            self.check_value(period.value, self.scope, CONSTANT)
            if period.method and period.method.text.lower() != "euler":
                fix = "write `by euler`, or leave it out for the exact flow"
                self._report.error(period.method.span, f"unknown way to sample, `{period.method.text}`", fix)
            if not rates and program.modes and not program.unread_names:
                fix = "write a rate as `der(x) = ...`"
                self._report.error(period.span, "the model has a `period`, but no `der`", fix)
        if rates and not program.periods and not program.unread_declaration:
            self._report.error(rates[0].span, "`der` needs the time between samples", "add a line such as `period 0.1`")

    def _check_nothing_is_missing(self) -> None:
        program = self._program
        if not program.states:
            self._report.error(Span(), "the model has no states", "declare them, as in `state x, y`")
            return
        if not program.modes:
            self._check_mode(tree.ModeBlock(program.states[0].span, None))

    def _check_name(self, name: tree.Name, scope: Scope, place: Place) -> dict[str, str]:
        declared = scope.get(name.text)
        if declared is None:
            if name.text not in (*tree.PI_NAMES, *tree.INFINITY_NAMES, *self._program.unread_names):
                self._report.error(name.span, f"unknown name `{name.text}`", _guess_name(name.text, scope))
            return {}
        variables = self._resolve(declared, scope)
        for variable, role in variables.items():
            if role not in place.roles and variable not in place.own_names:
                through = f", here through `{name.text}`," if variable != name.text else ""
                message = f"the {_noun(role)} `{variable}`{through} cannot stand in {place.words}"
                self._report.error(name.span, message, place.fix)
                return {}
        return variables

    def _resolve(self, declared: Declared, scope: Scope) -> dict[str, str]:
        name = declared.name
        if declared.value is None:
            return {name.text: declared.role}
        if name.span not in self._variables_of:
            if declared in self._resolving:
                self._report.error(name.span, f"`{name.text}` is defined by means of itself")
                return {}
            if sum(_height(open_.value) for open_ in self._resolving if open_.value) > limits.NESTING:
                self._report.error(name.span, f"definitions are nested deeper than the limit of {limits.NESTING}")
                self._report.raise_errors()
            self._resolving.append(declared)
            place = CONSTANT._replace(words="a param", fix="use `let`") if declared.role == "param" else UPDATE
            self._variables_of[name.span] = self.check_value(declared.value, scope, place)
            self._resolving.pop()
        return self._variables_of[name.span]

    def _check_call(self, call: tree.Call, scope: Scope, place: Place) -> bool:
        written = call.function.text
        if written.lower() == "lqr" and not place.takes_lqr and written not in scope:
            self._report.error(call.span, "`lqr` stands only in a `feedback` or a `backup`", _LQR_FIX)
        elif written.lower() == "lqr" and place.takes_lqr and len(call.operands) > 3:
            self._report.error(call.span, "`lqr` takes no A and B, since it finds them from the model", _LQR_FIX)
        elif written.lower() in tree.FUNCTIONS and (written.lower() != "lqr" or place.takes_lqr):
            least, most = tree.FUNCTIONS[written.lower()]
            if least <= len(call.operands) <= (most or len(call.operands)):
                return True
            if not self._has_decimal_comma(call.operands):
                counts = " or ".join(_COUNTS[least : (most or least) + 1])
                self._report.error(call.span, f"`{written}` takes {counts}")
        elif written in scope:
            fix = f"write `{written}` alone for its value now, or `{written}*(...)` to multiply"
            if isinstance(scope[written].name, tree.Vector) or isinstance(scope[written].value, tree.Matrix):
                fix = f"write `{written}[...]` for an entry"
            self._report.error(call.span, f"`{written}` is a {_noun(scope[written].role)}, not a function", fix)
        else:
            synonym = _FUNCTION_SYNONYMS.get(written)
            fix = f"did you mean `{synonym}`?" if synonym else "the functions are " + ", ".join(tree.FUNCTIONS)
            self._report.error(call.function.span, f"unknown function `{written}`", fix)
        return False

    def _has_decimal_comma(self, listed: Iterable[tree.Node]) -> bool:
        for node in list(listed)[1:]:
            nearby = self._report.source.text[max(0, node.span.start - 20) : node.span.start + 20]
            comma = min(20, node.span.start) - 1
            for found in re.finditer(r"(?<![\w.^])(\d+),(\d+)", nearby):
                if found.end(1) == comma:
                    span = Span(node.span.start - 1 - len(found[1]), node.span.start + len(found[2]))
                    self._report.error(span, f"`{found[0]}` has a decimal comma", f"write `{found[1]}.{found[2]}`")
                    return True
        return False

    def _no_repeats(self, names: Iterable[tree.Name], message: str) -> None:
        seen = set()
        for name in names:
            if name.text in seen:
                self._report.error(name.span, message.format(name.text))
            seen.add(name.text)


def _noun(role: str) -> str:
    return "control" if role == "feedback" else role


def _names_in(target: tree.Node) -> list[tree.Name]:
    return [name for name in tree.named_by(target) if isinstance(name, tree.Name)]


def _height(node: tree.Node) -> int:
    return 1 + max(depth for _, depth in tree.walk(node))


def _guess_name(text: str, scope: Scope) -> str | None:
    for cut in range(1, min(len(text), 40)):
        if text[:cut] in scope and text[cut:] in scope:
            return f"to multiply, write `{text[:cut]}*{text[cut:]}`"
    if text == "end":
        return "write the last index as a number"
    if text.lower() in tree.FUNCTIONS:
        return f"call it, as in `{text.lower()}(x)`"
    return "write `exp(1)` for Euler's number" if text == "e" else did_you_mean(text, scope)
