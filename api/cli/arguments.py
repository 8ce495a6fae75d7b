"""Reading the commands' arguments."""

import functools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import click
from click.shell_completion import CompletionItem

import dsps
from dsps.cli.messages import show_diagnostics, show_notes
from dsps.dsl.diagnostics import did_you_mean, guess_or_list
from dsps.dsl.settings import BY_METHOD, COMMON
from dsps.dsl.source import tidy

if TYPE_CHECKING:
    from importlib.resources.abc import Traversable

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(dir_okay=False)


def shipped_examples() -> dict[str, "Traversable"]:
    listed = sorted(files("dsps.examples").iterdir(), key=lambda entry: entry.name)
    return {entry.name.removesuffix(".dsps"): entry for entry in listed if entry.name.endswith(".dsps")}


def complete_examples(_context: click.Context, _parameter: click.Parameter, start: str) -> list[CompletionItem]:
    return [CompletionItem(name) for name in shipped_examples() if name.startswith(start)]


model_argument = click.argument("model_path", metavar="MODEL", type=FILE)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
plot_option = click.option("--plot", "picture_path", type=FILE, metavar="P.png", help="Draw a picture.")
method_option = click.option(
    "--method", type=click.Choice(list(BY_METHOD), case_sensitive=False), help="Left out: the one that can prove most."
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Work on the Dask cluster at this address.")


class Overrides(NamedTuple):
    """Of a model's params."""

    pairs: tuple[str, ...] = ()
    data_path: str | None = None


def set_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds --set and --data, which the command gets as `overrides`."""

    @click.option("--set", "pairs", multiple=True, metavar="NAME=VALUE", help="Override a param.")
    @click.option("--data", "data_path", type=FILE, metavar="FILE", help="Set each param that a .mat or .npz names.")
    @functools.wraps(command)
    def with_overrides(*, pairs: tuple[str, ...], data_path: str | None, **others: Any) -> Any:
        return command(overrides=Overrides(pairs, data_path), **others)

    return with_overrides


def view_options(command: Command) -> Command:
    command = click.option("--at", multiple=True, metavar="X=VALUE", help="Where to hold a state that is not drawn.")(
        command
    )
    return click.option("--axes", metavar="X,Y", help="The states to draw.")(command)


def output_options(command: Command) -> Command:
    """Of a command that computes one result."""
    out_option = click.option("--out", type=FILE, metavar="R.npz", help="Save the result.")
    return out_option(plot_option(view_options(json_option(command))))


def setting_options(*methods: str) -> Callable[[Command], Command]:
    """A flag for each setting of the methods, and for the limits."""

    def decorate(command: Command) -> Command:
        owned = [(method, name, setting) for method in methods for name, setting in BY_METHOD[method].items()]
        for name in reversed([*dict.fromkeys(name for _, name, _ in owned), *COMMON]):
            owners = ", ".join(method for method, other, _ in owned if other == name)
            setting = next((setting for _, other, setting in owned if other == name), None) or COMMON[name]
            flag = f"--{name.replace('_', '-')}"
            help_ = f"({owners}) {setting.meaning}" if owners else setting.meaning
            words = setting.wanted.removeprefix("one of ").split(", ") if setting.wanted.startswith("one of") else None
            kind = click.Choice(words, case_sensitive=False) if words else None
            command = click.option(
                flag,
                name,
                type=kind,
                metavar=None if words else "VALUE",
                help=help_,
                multiple=name == "domain",
            )(command)
        return command

    return decorate


def read_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """What is not a number stays text, for the settings' own check to refuse."""
    settings: dict[str, Any] = {}
    for name, given in flags.items():
        if given not in (None, ()):
            text = ",".join(given) if isinstance(given, tuple) else given
            values = [_number(part) for part in _parts(text)]
            settings[name] = text if None in values or not values else values[0] if len(values) == 1 else values
    return settings


def read_model(path: str, overrides: Overrides) -> "dsps.Model":
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the model holds them too
        model = _loaded(path, overrides)
    show_notes(model.notes)
    return model


def _loaded(path: str, overrides: Overrides) -> "dsps.Model":
    """A name that is no file may be a shipped example's."""
    params, examples = read_pairs(overrides.pairs, "--set"), shipped_examples()
    if os.path.exists(path) or path not in examples:
        if not os.path.exists(path) and (guess := did_you_mean(Path(path).stem, examples)):
            raise dsps.InputError(f"{path}: no such file; for a shipped example, {guess}")
        return dsps.load(path, params, data=overrides.data_path)
    text = examples[path].read_text(encoding="utf-8")
    return dsps.loads(text, params, filename=f"{path}.dsps", data=overrides.data_path)


def read_subject(path: str, overrides: Overrides) -> "dsps.Model | dsps.Result":
    """A model or a saved result, whichever the file holds."""
    is_archive = False
    if os.path.isfile(path):
        with open(path, "rb") as stream:
            is_archive = stream.read(4) == b"PK\x03\x04"
    if not is_archive and not path.lower().endswith(".npz"):
        show_diagnostics((model := read_model(path, overrides)).warnings)
        return model
    if any(overrides):
        raise dsps.InputError("--set and --data cannot change a saved result")
    return dsps.load_result(path)


def read_point(text: str, names: Sequence[str], flag: str) -> list[float]:
    """`0.1,0.2`, or `y=0.2` with the others at 0."""
    if "=" in text:
        values = read_values([text], flag)
        for name in values.keys() - set(names):
            raise dsps.InputError(f"{flag}: there is no `{name}`; {guess_or_list(name, names)}")
        return [values.get(name, 0.0) for name in names]
    numbers = [_required_number(part, flag) for part in _parts(text)]
    if len(numbers) != len(names):
        raise dsps.InputError(f"{flag} needs a number for each of {', '.join(names)}, and has {len(numbers)}")
    return numbers


def read_values(texts: Iterable[str], flag: str) -> dict[str, float]:
    pairs = read_pairs((part for text in texts for part in text.split(",")), flag)
    return {name: _required_number(value, flag) for name, value in pairs.items()}


def read_view(axes: str | None, at: Sequence[str]) -> dict[str, Any]:
    names = re.findall(r"[^\s,;:()\[\]]+(?:\[\d+\])?", tidy(axes or ""))
    return {"axes": names or None, "at": read_values(at, "--at")}


def check_output(path: str | None, *inputs: str | None, suffixes: Sequence[str] = ()) -> None:
    """Before a long run, not after it."""
    if path is None:
        return
    inputs = (*inputs, click.get_current_context().params.get("data_path"))
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise dsps.InputError(f"cannot write `{path}`; end the name with one of {', '.join(suffixes)}")
    if not os.access(folder := Path(path).parent, os.W_OK) or not folder.is_dir():
        raise dsps.InputError(f"cannot write `{path}`: the folder `{folder}` is missing or read-only")
    if Path(path).suffix.lower() == ".dsps" or any(
        os.path.realpath(path) == os.path.realpath(other) for other in inputs if other
    ):
        raise dsps.InputError(
            f"`{path}` is a model or another file of this command, and would be lost; choose another name"
        )


def read_pairs(texts: Iterable[str], flag: str) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, equals, value = tidy(text).partition("=")
        if not equals or not name.strip():
            raise dsps.InputError(f"{flag} takes NAME=VALUE, not `{text}`")
        pairs[name.strip()] = value.strip()
    return pairs


def _parts(text: str) -> list[str]:
    return [part for part in re.split(r"[\s,;:()\[\]]+", text) if part]


def _number(text: str) -> float | None:
    try:
        value = float(Fraction(text) if re.fullmatch(r"-?\d{1,30}/\d{1,30}", text) else text.replace("−", "-"))
    except (ValueError, ZeroDivisionError):
        return None
    return value if math.isfinite(value) else None


def _required_number(text: str, flag: str) -> float:
    if (value := _number(text)) is None:
        raise dsps.InputError(f"{flag}: `{text}` is not a finite number")
    return value
