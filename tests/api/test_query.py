from pathlib import Path

import pytest
from support.models import solved

CLEAN = "x,y\n0.5,-0.25\n-0.7,-0.7\n1.0,0.0\n1200.5,0.0\n"
ANSWER = "x,y,status\n0.5,-0.25,inside\n-0.7,-0.7,outside\n1.0,0.0,unknown\n1200.5,0.0,outside\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN.encode(),
    "bom_and_crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf16_tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "decimal_commas": EUROPEAN.encode(),
    "quoted_decimal_commas": ('"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1]).encode(),
    "thousands": EUROPEAN.replace("1200", "1.200").encode(),
    "title_and_blank_rows": ("sep=;\nMesures d'été;\n;\n" + EUROPEAN.replace("\n", "\n;\n\n")).encode("cp1252"),
    "other_columns_and_order": b"id, Y ,note,X\na,-0.25,=1+1,.5\nb,-7e-1,,-0.7\nc,0,,1\nd,0,,+1200.5",
    "typeset_minus": CLEAN.replace("-", "−").encode(),
    "no_header": CLEAN[4:].encode(),
}


@pytest.fixture
def query(cli):
    solved("predator_prey", "pave", gap=1e-3).save("r.npz")

    def run(data, status=0):
        Path("points.csv").write_bytes(data)
        return cli("query", "r.npz", "points.csv", status=status)

    return run


@pytest.mark.parametrize("form", FORMS)
def test_however_it_was_saved(query, form):
    outcome = query(FORMS[form])
    assert outcome.stdout == ANSWER
    assert ("no header" in outcome.stderr) == (form == "no_header")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,z\n1,2", "needs the columns x, y"),
        ("", "needs the columns x, y"),
        ("x,y,x\n1,2,3", "which column is `x`"),
        ("x,y\n1,\n", "line 2: `y` is empty"),
        ("x,y\n1,nan", "not a number"),
        ("x,y\n1,1e999", "too large"),
        ("x,y\n0,5,0,25", "more cells than the header"),
        ("x;y\n1,234;0", "decimal or thousands"),
        ("x;y\n0,5;0.25", "another decimal mark"),
    ],
)
def test_what_is_unclear_is_refused(query, text, cause):
    assert cause in query(text.encode(), status=2).stderr


def test_one_column_with_decimal_commas_and_an_estimates_caution(cli):
    solved("sign_flip", "vi").save("r.npz")
    Path("points.csv").write_text("x\n0,25\n-0,45\n")
    outcome = cli("query", "r.npz", "points.csv")
    assert outcome.stdout == "x,status\n0.25,inside\n-0.45,outside\n"
    assert "not proved" in outcome.stderr
