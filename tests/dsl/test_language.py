import random
import re
from fractions import Fraction
from importlib.resources import files

import pytest
from lark import Lark
from lark.lexer import Lexer
from support.models import EXAMPLES, example, example_text

import dsps

CLEAN = (
    "# café\nstate x, y\ndisturbance d in [-0.1, 1e-1]\nsafe x^2 + y^2 <= 1 and x >= -1\nx' = 0.5*x - x*y + d\n"
    "y' = -y*x^-1\n"
)
PASTED = CLEAN.replace("<=", "≤").replace(">=", "≥").replace("^2", "²").replace("^-1", "⁻¹").replace("-", "−")
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16_big_no_mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.replace("'", "’").replace("*", "×").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no_final_newline": CLEAN.rstrip().encode(),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "no_break_spaces": CLEAN.replace(" ", "\xa0").encode(),
    "letter_case": re.sub(r"state|safe|disturbance|\band\b|\bin\b", lambda word: word[0].upper(), CLEAN).encode(),
    "pasted": PASTED.replace("*", "·").replace("'", "′").encode(),
    "semicolons": CLEAN.replace("\n", ";").replace(";", "\n", 1).encode(),
    "continued": CLEAN.replace(" + ", " +  # more\n\n ")
    .replace(", ", ",\n")
    .replace("[", "[\n")
    .replace("^2", "**2")
    .encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_however_it_was_saved(form, tmp_path):
    (path := tmp_path / "m.dsps").write_bytes(FORMS[form])
    assert dsps.load(path) == dsps.loads(CLEAN)
    assert dsps.load(path).warnings == ()


def test_another_code_page_is_not_misread_in_silence(tmp_path):
    (path := tmp_path / "m.dsps").write_bytes(example_text("cart_pole").encode("cp1253"))
    assert "read as Windows-1252" in dsps.load(path).warnings[0].message
    path.write_bytes(example_text("cart_pole").encode("gbk"))
    with pytest.raises(dsps.ModelError, match="save it as UTF-8"):
        dsps.load(path)


def test_the_grammar_has_no_conflict():
    class NoLexer(Lexer):
        def __init__(self, _):
            pass

        def lex(self, *_):
            return iter(())

    text = files("dsps.dsl.syntax").joinpath("grammar.lark").read_text(encoding="utf-8")
    assert Lark(text, parser="lalr", lexer=NoLexer, start=["statement", "either", "between"], strict=True).rules


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1", "1/10"),
        ("1/3", "1/3"),
        ("2.5e-3", "1/400"),
        ("-2^2", "-4"),
        ("2^3^2", "512"),
        ("2**-1", "1/2"),
        ("1 - 2 - 3", "-4"),
        ("8/2/2", "2"),
        ("sqrt(9/4) + max(1, 2, 3)", "9/2"),
    ],
)
def test_numbers_are_exact(text, value):
    assert dsps.loads(f"state x\nsafe x in [0, 1]\nx' = {text}").modes[0].updates[0] == Fraction(value)


@pytest.mark.parametrize(
    "name",
    ["E", "I", "S", "gamma", "lambda", "θ", "ω_1", "__import__", "sin", "pi", "where_", "x0", "stated"],
)
def test_any_name_is_the_users_and_stays_out_of_the_kernels(name):
    from dsps.compiler import compile_kernels

    model = dsps.loads(f"state {name}\nsafe {name} in [0, 1]\n{name}' = {name}/2 + 1")
    kernel = compile_kernels(model).updates[0]
    assert model.state_names == (name,)
    assert kernel(3.0)[1] == 2.5
    assert re.fullmatch(r"[ctx\d*+() ]+", "".join(step.expression for step in kernel.assignments))


def test_an_override_is_exact_and_reaches_what_uses_it():
    text = "param b = 2*a, a = 1\nstate x\nsafe x in [0, b]\nx' = x"
    assert dsps.loads(text, {"a": 0.3}).safe.box == ((0, Fraction(3, 5)),)
    assert dsps.loads(text, {"a": "1/3"}).safe.box == ((0, Fraction(2, 3)),)


def test_settings_blocks():
    text = (
        example_text("sign_flip")
        + "settings { time_limit = 5 }\nSettings VI\n{ grid = 10^2; domain = (-1, 1) }\nsettings sos { form = paper }"
    )
    assert dsps.loads(text).settings == {
        "": {"time_limit": 5},
        "vi": {"grid": 100, "domain": [[-1, 1]]},
        "sos": {"form": "paper"},
    }


def test_damaged_models_give_a_model_or_a_model_error():
    rng, refused = random.Random(0), 0
    pieces = [*"(){}[],;'=^*/-<\n", " in ", " and ", "mode ", "safe ", "x", "0", "1e9", "sin", " where "]
    for _ in range(300):
        text = example_text(rng.choice([name for name in EXAMPLES if len(example(name).states) < 3]))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(text.index("state"), len(text)) if "state" in text else 0
            text = text[:at] + rng.choice([*pieces, ""]) + text[at + rng.randint(0, 2) :]
        try:
            dsps.loads(text)
        except dsps.ModelError as error:
            refused += bool(error.diagnostics)
    assert 150 < refused < 300
