"""A table as it is pasted from a Markdown page. Lines are blanked and not removed, so that they keep their numbers."""

import re

_FENCE = re.compile(r"\s*(?:`{3,}|~{3,})[^`]*")
_RULE = re.compile(r"\s*:?-+:?\s*")
_EMPHASIS = re.compile(r"(\*\*|__|[*`$])(.+)\1")


def unfenced(text: str) -> tuple[str, list[str]]:
    """What stands inside code fences, if there are any, and a warning if there is more."""
    if "```" not in text and "~~~" not in text:
        return text, []
    inside, outside, is_open = [], [], False
    for line in text.split("\n"):
        is_fence = bool(_FENCE.fullmatch(line))
        is_open ^= is_fence
        inside.append(line if is_open and not is_fence else "")
        outside.append("" if is_open or is_fence else line)
    if not any(map(str.strip, inside)):
        return "\n".join(outside), []
    if any(map(str.strip, outside)):
        return "\n".join(inside), ["The text outside the code fence is passed over."]
    return "\n".join(inside), []


def has_table(head: str) -> bool:
    return any(map(_is_rule, head.split("\n")))


def table_rows(text: str) -> list[tuple[int, list[str]]]:
    """Lines with no bar are the prose around the table."""
    lines = enumerate(text.split("\n"), start=1)
    return [(number, _cells(line)) for number, line in lines if "|" in line and not _is_rule(line)]


def _is_rule(line: str) -> bool:
    return "|" in line and all(map(_RULE.fullmatch, line.strip().strip("|").split("|")))


def _cells(line: str) -> list[str]:
    cells = re.split(r"(?<!\\)\|", line.strip().removeprefix("|").removesuffix("|"))
    return [_unmarked(cell.strip().replace("\\|", "|").replace("\\_", "_")) for cell in cells]


def _unmarked(cell: str) -> str:
    return found[2] if (found := _EMPHASIS.fullmatch(cell)) else cell
