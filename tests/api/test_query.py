import csv
import json
from pathlib import Path

import pytest
from support.models import solved

import dsps

CLEAN = "x,y\n0.5,-0.25\n-0.7,-0.7\n1.0,0.0\n1200.5,0.0\n"
ANSWER = "x,y,status\n0.5,-0.25,inside\n-0.7,-0.7,outside\n1.0,0.0,unknown\n1200.5,0.0,outside\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
MARKDOWN = """Points, x, y

| **x** | `y` | note |
|---:|:-:|---|
| 0.5 | -0.25 | a \\| b |
| -0.7 | -0.7 | "quote |

| 1 | 0 | |
| 1200.5 | 0 | |

Some prose.
"""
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
    "row_of_units": CLEAN.replace("y\n", "y\n[1/s],°C\n").encode(),
    "header_with_units": CLEAN.replace("x,y", "x (m),y [m/s]").encode(),
    "fence": f"Try these:\n\n```csv\n{CLEAN}```\nThat is all.".encode(),
    "markdown_table": MARKDOWN.encode(),
    "fenced_markdown_table": f"~~~\n{MARKDOWN}~~~".encode(),
    "shift_jis_title": f"測定、表＝\n{CLEAN}# 終わり、".encode("shift_jis"),
}


@pytest.fixture
def query(cli):
    solved("predator_prey", "pave", gap=1e-3).save("r.npz")

    def run(data, *flags, status=0):
        Path("points.csv").write_bytes(data)
        return cli("query", "r.npz", "points.csv", *flags, status=status)

    return run


@pytest.mark.parametrize("form", FORMS)
def test_however_it_was_saved(query, form):
    outcome = query(FORMS[form])
    assert outcome.stdout == ANSWER
    assert ("no header" in outcome.stderr) == (form == "no_header")
    assert ("Nothing is converted" in outcome.stderr) == ("units" in form)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,z\n1,2", "needs the columns x, y"),
        ("", "needs the columns x, y"),
        ("x,y,x\n1,2,3", "which column is `x`"),
        ("x,y\n1,\n", "line 2: `y` is empty"),
        ("x,y,name\n1,0,a\0", "line 2 holds a NUL"),
        ("x,y\n1,nan", "not a number"),
        ("x,y\n1,1e999", "too large"),
        ("x,y\n1,1e999999999", "too large"),
        ("x,y\n1,1e-999999999", "decimal places"),
        ("x,y\n1,1e-99999999999999999999999", "decimal places"),
        ("x,y\nnan,NA\n0,0", "not a number"),
        ("x,y\noops,1\n0,0", "not a number"),
        ("x,y\n0,0\nm,m", "not a number"),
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


def test_the_typed_decimal_is_judged(cli):
    dsps.solve(dsps.loads("state x\nsafe x in [-0.1, 0.1]\nx' = x/2"), "polytope").save("r.npz")
    Path("points.csv").write_text("x\n0.1\n-1e-1\n0.10000000000000000001\n0e999999999\n1e-400")
    found = json.loads(cli("query", "r.npz", "points.csv", "--json").stdout)
    assert found["status"] == ["inside", "inside", "outside", "inside", "inside"]
    assert "columns" not in found


def test_kept_columns_stay_text(query):
    data = b'=id,x,status,y,,\n=1+1,0,"a\x1b[2J\nb",0,-2.5,\n@A1,0,-x,0'
    assert list(csv.reader(query(data, "--keep").stdout.splitlines())) == [
        ["'=id", "status (3)", "column 5", "x", "y", "status"],
        ["'=1+1", "a?[2J b", "-2.5", "0.0", "0.0", "inside"],
        ["'@A1", "'-x", "", "0.0", "0.0", "inside"],
    ]
    assert json.loads(query(data, "--keep", "--json").stdout)["columns"]["=id"] == ["=1+1", "@A1"]


@pytest.mark.parametrize(
    ("last", "is_doubted"), [("Total:,9,9", True), ("Yhteensä,0.3,0.5", True), ("c,0.3,0.4", False)]
)
def test_a_row_of_totals_does_not_pass_silently(query, last, is_doubted):
    data = f"name,x,y\na,0.1,0.2\nb,0.2,0.3\n{last}".encode()
    assert ("Line 4 is judged as a state" in query(data).stderr) == is_doubted
    assert not query(data, "--keep").stderr
