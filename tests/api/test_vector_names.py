"""Names such as `x[1]`, wherever a result is shown or read."""

import json
from functools import cache

import pytest
import scipy.io

import dsps
from dsps.cli.points.reading import read_points


@cache
def result():
    model = dsps.loads("state x[2]\ncontrol u[2] in [-1, 1]\nsafe x in [-1, 1]\nx' = 1.2*x + u\n")
    return dsps.solve(model, "pave", gap=0.5)


@pytest.mark.parametrize("header", ["x[2],x[1]", "x2,x1", "X_2,X_1", "x(2),x(1)", "x[2] (m),x[1] (m)", "x2 [m],x1 [m]"])
def test_a_column_matches_an_entry(header):
    assert read_points(f"{header}\n2,1\n".encode(), ["x[1]", "x[2]"], "p.csv", False).nearest.tolist() == [[1, 2]]


def test_a_state_s_own_name_wins():
    assert read_points(b"x1,x_1\n2,1\n", ["x[1]", "x1"], "p.csv", False).nearest.tolist() == [[1, 2]]
    with pytest.raises(dsps.InputError, match="not clear"):
        read_points(b"x1,x_1\n2,1\n", ["x[1]"], "p.csv", False)


def test_exports_and_plots_keep_the_names(tmp_path):
    for suffix in ("csv", "json", "mat", "c"):
        dsps.export(result(), tmp_path / f"r.{suffix}")
    assert (tmp_path / "r.csv").read_text().startswith("x[1]_low,x[1]_high,x[2]_low")
    assert json.loads((tmp_path / "r.json").read_text())["controls"] == ["u[1]", "u[2]"]
    assert list(scipy.io.loadmat(tmp_path / "r.mat", squeeze_me=True)["states"]) == ["x[1]", "x[2]"]
    assert "state: x[1], x[2]" in (tmp_path / "r.c").read_text()
    assert dsps.plot(result(), axes=["x[2]"], at={"x[1]": 0}).axes[0].get_xlabel() == "x[2]"
