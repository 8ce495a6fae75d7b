import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support.models import EXAMPLES, example_text, solved

import dsps


def saved(name, method, **settings):
    solved(name, method, **settings).save(path := f"{name}_{method}.npz")
    return path


def test_run_prints_one_object_and_nothing_else(cli):
    Path("m.dsps").write_text(example_text("predator_prey") + "settings vi { grid = 31; samples = 3 }")
    outcome = cli(
        "run",
        "m.dsps",
        "--method",
        "vi",
        "--grid",
        "101",
        "--domain",
        "-1.1,1.1",
        "--set",
        "a=0.4",
        "--json",
        "--out",
        "r.npz",
    )
    printed = json.loads(outcome.stdout)
    assert printed == dsps.load_result("r.npz").to_dict()
    assert printed["settings"] == {
        "grid": 101,
        "samples": 3,
        "alpha": 1,
        "epsilon": 1e-5,
        "domain": [[-1.1, 1.1]] * 2,
    }
    assert outcome.stderr.replace("Compiling the kernels. This happens on the first run only.\n", "") == ""


def test_the_summary_is_in_plain_words(cli, golden):
    lines = cli("run", "tube_mpc").stdout.splitlines()
    assert lines[0].startswith("method     polytope")
    golden("summary.txt", "\n".join(lines[1:]) + "\n")


def test_a_terminal_gets_a_picture(cli, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert cli("run", "tube_mpc").stdout.count("█") > 100


def test_warnings_go_to_standard_error(cli):
    outcome = cli("run", "slow_drift", "--method", "vi", "--alpha", "0.01", "--grid", "100")
    assert "too large" in outcome.stderr and "too large" not in outcome.stdout


@pytest.mark.parametrize(
    ("words", "cause", "status"),
    [
        ("run missing.dsps", "missing.dsps: No such file", 2),
        ("run predator_pray", "did you mean `predator_prey`", 2),
        ("run bad.dsps --out old.npz", "bad.dsps:1:", 2),
        ("run old.npz", "error", 2),
        ("run sign_flip --method vi --gap 0.1", "a setting of `pave`", 2),
        ("run sign_flip --grid many --out old.npz", "`grid` must be", 2),
        ("run sign_flip --time-limit nan", "`time_limit` must be", 2),
        ("run sign_flip --method vi --grid 5,6", "2 entries", 2),
        ("run sign_flip --set a", "NAME=VALUE", 2),
        ("run sign_flip --out nowhere/r.npz", "folder", 2),
        ("run bad.dsps --out bad.dsps", "would be lost", 2),
        ("run sign_flip --plot old.npz", "end the name with", 2),
        ("run predator_prey --plot p.png --axes x,z", "no state `z`", 2),
        ("run predator_prey --method polytope", "--method pave", 2),
        ("run seven_state --method vi --grid 1000 --out old.npz", "would fit", 3),
        ("run switched_quadratic --method sos --time-limit 0.001", "time limit", 3),
        ("compile predator_prey --emit sos --ball 1", "not shown to hold", 2),
        ("simulate predator_prey --from 1", "a number for each of x, y", 2),
        ("simulate predator_prey --from 0,0 --steps 0", "steps", 2),
        ("simulate boost_converter --from 1.2,1.1 --control 1.5", "outside the control's set", 2),
        ("verify old.npz", "not a dsps result", 2),
        ("verify predator_prey", "needs a candidate", 2),
        ("examples prey", "no example", 2),
    ],
)
def test_bad_input_names_the_cause_and_harms_nothing(cli, words, cause, status):
    Path("bad.dsps").write_text("state 2")
    Path("old.npz").write_text("old")
    outcome = cli(*words.split(), status=status)
    assert cause in outcome.stderr and outcome.stdout == ""
    assert {path.name: path.read_text() for path in Path().iterdir()} == {
        "bad.dsps": "state 2",
        "old.npz": "old",
    }


def test_check_loads_nothing_heavy():
    script = (
        "import sys; from dsps.cli import commands; commands(['check', 'cart_pole'], standalone_mode=False); "
        "print(*sys.modules)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], env={"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    ).decode()
    assert "state θ, ω" in output
    assert not {"numba", "scipy", "matplotlib", "cvxpy", "rich", "numexpr"} & set(output.splitlines()[-1].split())


def test_examples_version_and_completion(cli):
    assert [line.split()[0] for line in cli("examples").stdout.splitlines()] == EXAMPLES
    assert cli("examples", "cart_pole").stdout == example_text("cart_pole")
    assert cli("--version").stdout == f"dsps {dsps.__version__}\n"
    assert "_DSPS_COMPLETE" in cli("completion", "bash").stdout
    asking = {"_DSPS_COMPLETE": "bash_complete", "COMP_WORDS": "dsps run m --method p", "COMP_CWORD": "4"}
    assert subprocess.check_output([sys.executable, "-m", "dsps"], env=asking, text=True).split() == [
        "plain,pave",
        "plain,polytope",
    ]


def test_simulate(cli):
    printed = json.loads(cli("simulate", "seven_state", "--from", "x6=0.01", "--json", status=1).stdout)
    assert (printed["escaped"], printed["steps"], printed["counterexample"]["steps"][0]["mode"]) == (
        True,
        2238,
        "below",
    )
    assert "escapes at step 1" in cli("simulate", "sign_flip", "--from", "-0.5", "--plot", "line.png", status=1).stdout
    closed = cli("simulate", path := saved("unstable_plant", "polytope"), "--steps", "20", "--plot", "runs.png").stdout
    assert closed.count("no escape found in 20 steps") == 8 and Path("runs.png").stat().st_size > 10_000
    assert "outside the set" in cli("simulate", path, "--from", "4,4", status=2).stderr


def test_verify(cli):
    assert "not checked: the outer set" in cli("verify", saved("sign_flip", "pave")).stdout
    assert "no proof" in cli("verify", saved("sign_flip", "vi"), status=1).stdout
    assert cli("verify", "predator_prey", "--candidate", "x² + y² ≤ 0.25").stdout.startswith("proved")
    assert json.loads(cli("verify", "sign_flip", "--candidate", "x in [-0.5, 0.3]", "--json", status=1).stdout)[
        "counterexample"
    ]["steps"]


def test_compare(cli):
    printed = json.loads(cli("compare", "sign_flip", "--json", "--plot", "all.png").stdout)
    assert [result["method"] for result in printed["results"]] == ["vi", "pave", "sos", "polytope", "funnel"]
    assert printed["defects"] == [] and Path("all.png").exists()
    Path("root.dsps").write_text("state x\nsafe x in [0, 2]\nx' = sqrt(x)")
    assert "sos gave no result: line 3" in cli("compare", "root.dsps").stdout


def test_export(cli):
    path, result = saved("tube_mpc", "polytope"), solved("tube_mpc", "polytope")
    for suffix in ("csv", "json", "mat"):
        cli("export", path, "--out", f"set.{suffix}")
    header, *rows = csv.reader(Path("set.csv").read_text().splitlines())
    assert header == ["p", "v", "b"] and (np.array(rows, dtype=float) == np.c_[result.A, result.b]).all()
    assert json.loads(Path("set.json").read_text())["A"] == result.A.tolist()
    assert (scipy.io.loadmat("set.mat")["b"] == result.b[:, None]).all()
    Path("old.c").write_text("old")
    assert "no `control`" in cli("export", path, "--out", "old.c", status=2).stderr
    assert Path("old.c").read_text() == "old"


@pytest.mark.parametrize(
    ("name", "method", "key"),
    [
        ("sign_flip", "vi", "values"),
        ("cart_pole", "pave", "inner_low"),
        ("slow_drift", "pave", "outer_low"),
        ("sign_flip", "sos", "coefficients"),
    ],
)
def test_every_kind_of_set_exports(cli, name, method, key):
    path = saved(name, method, **{"gap": 5e-3} if name == "slow_drift" else {})
    for suffix in ("csv", "json", "mat"):
        assert ("not proved" in cli("export", path, "--out", f"set.{suffix}").stderr) == (method == "vi")
    assert (
        np.ravel(json.loads(Path("set.json").read_text())[key]).tolist()
        == scipy.io.loadmat("set.mat")[key].ravel().tolist()
    )
    assert solved(name, "vi").states[0] in Path("set.csv").read_text(encoding="utf-8-sig").splitlines()[0]


@pytest.mark.thorough
def test_plot_draws_users_text_as_it_is(cli):
    solved("tube_mpc", "polytope").save(odd := "_$\\frac$.npz")
    cli("plot", odd, saved("tube_mpc", "vi"), "--out", "both.svg")
    assert "_$\\frac$: polytope (proved)" in Path("both.svg").read_text()
    assert "different states" in cli("plot", odd, saved("sign_flip", "vi"), "--out", "p.png", status=2).stderr


@pytest.mark.thorough
def test_slices_projections_and_levels(cli, monkeypatch):
    monkeypatch.setattr("dsps.runtime.pictures.plots._PIXELS", (200, 200))
    Path("m.dsps").write_text("state a, b, c\nsafe a, b, c in [-1, 1]\nsafe a + c <= 0\na' = a/2; b' = b/2; c' = c/2")
    cli("run", "m.dsps", "--out", "r.npz")
    from dsps.runtime.pictures.view import choose_view

    result = dsps.load_result("r.npz")
    for view, share in (({"at": {"c": 0.5}}, 0.25), ({"axes": ["c", "a"]}, 0.5), ({"project": True}, 1.0)):
        assert result._raster(choose_view([result.model], (200, 200), margin=-1e-6, **view))[0].mean() == pytest.approx(
            share, abs=0.01
        )
    cli("plot", "r.npz", "--out", "slice.png", "--axes", "b,a", "--at", "c=0.5")
    cli("plot", "r.npz", "--out", "shadow.pdf", "--project")
    cli("plot", saved("predator_prey", "vi"), "--out", "levels.png", "--levels")
    assert "no level sets" in cli("plot", "r.npz", "--out", "p.png", "--levels", status=2).stderr


@pytest.mark.thorough
def test_a_held_disturbance_is_named_in_the_summary_and_by_each_kind_of_verify(cli):
    text = "state x\ndisturbance w in [-0.1, 0.1]\nperiod 0.5\ninitial x == 0\nsafe x in [-1, 1]\nder(x) = w - x"
    Path("gust.dsps").write_text(text)
    for command in ("run gust.dsps --out r.npz", "verify r.npz", "verify gust.dsps", "verify r.npz --candidate x^2<=1"):
        assert "each disturbance is held for a whole period" in cli(*command.split()).stdout
    Path("calm.dsps").write_text("state x\nperiod 0.5\nsafe x in [-1, 1]\nder(x) = -x")
    assert "held" not in cli("run", "calm.dsps").stdout


@pytest.mark.thorough
def test_a_funnel_with_controls_claims_only_what_its_backup_laws_do(cli):
    Path("m.dsps").write_text("state x\ncontrol u in [-1, 1]\nsafe x in [-2, 2]\nx' = x + x^3 + u")
    printed = cli("run", "m.dsps", "--method", "funnel").stdout
    assert "with its controller" not in printed and "may refuse a later state" in printed
    assert "The C export holds all of it" in printed and "only other inputs keep safe" in printed
