"""Writes `abs`, `min` and `max` in a comparison as logic, so that `abs(x) <= 1` counts as linear."""

import sympy
from sympy import Expr

from dsps.compiler.algebra import functions
from dsps.compiler.algebra.conditions import Condition, Inequality, OneOf, all_of, any_of, compare, mapped

_MOST_PIECES = 256


def maximands(expr: Expr) -> list[Expr]:
    """Expressions whose maximum is `expr`."""
    done, waiting = [], [expr]
    while waiting:
        current = waiting.pop()
        for term in sympy.Add.make_args(current):
            weight, core = term.as_coeff_Mul()
            if core.func is functions.ABS and weight > 0:
                options = (core.args[0], -core.args[0])
            elif core.func is (functions.MAX if weight > 0 else functions.MIN):
                options = core.args
            else:
                continue
            waiting += [current - term + weight * option for option in options]
            break
        else:
            done.append(current)
        if len(done) + len(waiting) > _MOST_PIECES:
            return [expr]
    return done


def unfolded(condition: Condition) -> Condition:
    def change(atom: Inequality | OneOf) -> Condition:
        if isinstance(atom, OneOf):
            return atom
        return all_of(
            any_of(compare(-least, atom.strict, atom.span) for least in maximands(-greatest))
            for greatest in maximands(atom.expr)
        )

    return mapped(condition, change)
