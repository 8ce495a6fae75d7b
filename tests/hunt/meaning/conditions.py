"""Conditions as `and`, `or` and `not` of single comparisons between numbers."""

from itertools import pairwise

import numpy as np

from dsps.dsl import tree
from hunt.meaning.entries import call, difference, number, total


def _joined(connective, parts):
    return tree.Logic(None, tuple(parts), connective)


def _comparisons(left, relation, right):
    """Those with an infinite bound are left out, since here they always hold."""
    pairs = [pair for pair in np.broadcast(left, right) if not any(map(_is_infinite, pair))]
    return [tree.Chain(None, pair, (relation,)) for pair in pairs]


def _is_infinite(side):
    return any(isinstance(node, tree.Name) and node.text in tree.INFINITY_NAMES for node, _ in tree.walk(side))


def written_out(node, entries):
    if isinstance(node, tree.Logic):
        return _joined(node.connective, [written_out(operand, entries) for operand in node.operands])
    if isinstance(node, tree.Chain):
        links = zip(pairwise(map(entries.of, node.operands)), node.relations, strict=True)
        return _joined("and", [each for (left, right), sign in links for each in _comparisons(left, sign, right)])
    subjects, members = map(entries.of, node.operands[:-1]), list(map(entries.of, node.operands[-1].operands))
    if isinstance(node.operands[-1], tree.Choices):
        return _joined("and", [_joined("or", _comparisons(each, "==", np.hstack(members))) for each in subjects])
    links = [link for subject in subjects for link in ((members[0], "<=", subject), (subject, "<=", members[1]))]
    return _joined("and", [each for link in links for each in _comparisons(*link)])


def excesses(condition):
    """Nodes that are all at most 0 in the set. It is closed, so `not` keeps the border."""
    if isinstance(condition, tree.Chain):
        left, right = condition.operands
        return [difference(left, right) if "<" in condition.relations[0] else difference(right, left)]
    parts = [excesses(operand) for operand in condition.operands]
    if condition.connective == "and":
        return [excess for part in parts for excess in part]
    worst = [call("max", *part) if part else number(-1) for part in parts]
    return [call("min", *worst) if condition.connective == "or" else total(worst, [-1])]


def limits(statement):
    """The conditions that a `control` statement puts on its names."""
    ranges = [
        tree.Membership(None, (tree.Name(None, name.text), bounds))
        for name, bounds in zip(statement.names, statement.sets, strict=True)
        if bounds
    ]
    return [*ranges, statement.where] if statement.where else ranges
