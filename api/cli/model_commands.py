"""Commands that show a model."""

import sys
from typing import Any

import click

import dsps
from dsps.cli import arguments
from dsps.cli.arguments import json_option, model_argument, read_model, set_option
from dsps.cli.messages import highlighted, show_diagnostics, show_json
from dsps.dsl.diagnostics import did_you_mean


@click.command()
@model_argument
@set_option
@json_option
def check(model_path: str, overrides: arguments.Overrides, as_json: bool) -> None:
    """Parse and check a model, and print it as it was understood."""
    _emit(read_model(model_path, overrides), "model", as_json, {})


@click.command("compile")
@model_argument
@click.option(
    "--emit",
    type=click.Choice(["model", "kernels", "enclosures", "sos"]),
    default="model",
    help="The stage to print.",
)
@arguments.setting_options("sos")
@set_option
@json_option
def compile_(model_path: str, emit: str, overrides: arguments.Overrides, as_json: bool, **flags: Any) -> None:
    """Print what the compiler makes of a model."""
    _emit(read_model(model_path, overrides), emit, as_json, arguments.read_settings(flags))


@click.command()
@click.argument("name", required=False, shell_complete=arguments.complete_examples)
def examples(name: str | None) -> None:
    """List the shipped models, or print one."""
    texts = {name: entry.read_text(encoding="utf-8") for name, entry in arguments.shipped_examples().items()}
    if name is None:
        for listed, text in texts.items():
            click.echo(f"{listed:<22}{text.splitlines()[0].removeprefix('# ')}")
    elif (name := name.removesuffix(".dsps")) in texts:
        _show_model_text(texts[name])
    else:
        raise dsps.InputError(
            f"there is no example `{name}`; {did_you_mean(name, texts) or '`dsps examples` lists them'}"
        )


def _emit(model: "dsps.Model", stage: str, as_json: bool, given: dict[str, Any]) -> None:
    from dsps.compiler.targets import emit

    settings = {}
    if given or stage == "sos":
        from dsps.runtime.methods.table import checked_settings

        settings = checked_settings(model, "sos", given)
    show_diagnostics(model.warnings)
    try:
        if as_json:
            show_json(emit.as_data(model, stage, settings))
        elif stage == "model":
            _show_model_text(emit.as_text(model, stage, settings))
        else:
            click.echo(emit.as_text(model, stage, settings), nl=False)
    except emit.CannotEmit as refusal:
        raise dsps.InputError(str(refusal)) from None


def _show_model_text(text: str) -> None:
    # Redirected, it is a model file, which is UTF-8 whatever the locale.
    click.echo(highlighted(text) if sys.stdout.isatty() else text.encode(), nl=False)


COMMANDS = [check, compile_, examples]
