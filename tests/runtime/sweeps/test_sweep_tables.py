"""Values, rows, resuming and pictures. The cases are solved in this process; test_sweep_workers.py has real ones."""

import csv
import io
import json
import math
import pickle
import threading
from concurrent.futures import BrokenExecutor, Executor, Future
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from support.sweeps import PLANT, volume

import dsps
from dsps.runtime.support.pool import tasks
from dsps.runtime.sweeps import picture
from dsps.runtime.sweeps.study import Finding
from dsps.runtime.sweeps.values import doubts_on_ranges, read_values

MODEL = dsps.loads(PLANT)
COMMAND = ("sweep", "m.dsps", "--over", "gain=1.3,1.7,2.3", "--out", "t.csv")
KNOWN = {}  # outputs by task, since most tests ask the same cases


@pytest.fixture(autouse=True)
def solved(monkeypatch, tmp_path):
    """The params of each case that was sent to be solved."""
    asked, lock = [], threading.Lock()

    def perform(packed):
        task = pickle.loads(packed)
        with lock:
            asked.append(item := pickle.loads(task.item))
            if (key := (task.work_and_subject, task.item)) not in KNOWN:
                work, subject = pickle.loads(task.work_and_subject)
                KNOWN[key] = pickle.dumps(work(subject, item))
            return KNOWN[key]

    monkeypatch.setattr(tasks, "perform", perform)
    (tmp_path / "m.dsps").write_text(PLANT)
    return asked


def table(path="t.csv"):
    return list(csv.DictReader(io.StringIO(Path(path).read_text(encoding="utf-8"))))


def volumes():
    return [float(row["volume"]) for row in table()]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("0.1:0.3:3", "1/10 2/10 3/10"),
        ("5:2:4", "5 4 3 2"),
        ("0:1:4", "0 1/3 2/3 1"),
        ("2:2:1", "2"),
        ("[-1e-3, 1/3 .5]", "-1/1000 1/3 1/2"),
        ([0.1, Fraction(1, 7), "0.3", np.int8(2)], "1/10 1/7 3/10 2"),
        (np.array([0.1, 0.6]), "1/10 3/5"),
        (range(2), "0 1"),
        (0.7, "7/10"),
    ],
)
def test_values_are_exact(given, expected):
    assert read_values(MODEL, {"gain": given}) == {"gain": list(map(Fraction, expected.split()))}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--over gian=1,2", "did you mean `gain`"),
        ("--over spare=1,2", "it is a `let`"),
        ("--over K=1,2", "which is 1 by 2"),
        ("--over K[1]=1,2", "as a factor or an entry"),
        ("--over gain=0:0.1:1", "FIRST:LAST:COUNT"),
        ("--over gain=1:2", "FIRST:LAST:COUNT"),
        ("--over gain=1:2:2.5", "no whole number"),
        ("--over gain=", "no values"),
        ("--over gain=nan", "not a number"),
        ("--over gain=1/0", "not a number"),
        ("--over gain=1e999", "beyond"),
        ("--over gain=1,1.0", "comes twice"),
        ("--over gain=1 --over gain=2", "twice"),
        ("--over gain=1 --set gain=2", "both"),
        ("--over gain=1:2:1000 --over noise=0:1:1000", "1,000,000 cases"),
        ("--over gain=1 --method polytope --grid 5", "a setting of `vi`"),
        ("--over gain=1 --degree 4 --grid 5", "not a setting"),
        ("--over gain=1 --time-limit 0", "above 0"),
        ("--over gain=1 --out t.xlsx", ".csv"),
        ("--over gain=1 --plot p.bmp", ".png"),
        ("--over gain=1 --workers 2 --scheduler tcp://127.0.0.1:1", "has its own"),
        ("--over gain=1 --scheduler=", "empty"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, solved, words, cause):
    assert cause in cli("sweep", "m.dsps", *words.split(), status=2).stderr
    assert not solved


def test_each_case_is_a_row_with_its_own_result(cli):
    np.savez("data.npz", K=[3, 4])
    words = ("--over", "gain=1,2", "--over", "noise=0.1:0.7:3", "--data", "data.npz", "--results", "kept")
    outcome = cli("sweep", "m.dsps", *words, "--out", "t.csv", "--plot", "map.svg", "--json")
    rows = json.loads(outcome.stdout)["rows"]
    assert [(row["gain"], row["noise"]) for row in table()] == [(g, n) for g in "12" for n in ("0.1", "0.4", "0.7")]
    assert list(table()[0])[:5] == ["gain", "noise", "guarantee", "volume", "outer_volume"]
    assert "6 of 6 cases" in outcome.stderr and "failed" in Path("map.svg").read_text()
    for row in rows:
        if row["noise"] == 0.7:
            assert (row["status"], row["guarantee"], row["file"]) == ("failed", None, None)
            assert row["message"] == "line 2: this divides by zero"
            continue
        result = dsps.load_result(row["file"])
        assert result.volume == row["volume"] == pytest.approx(volume(row["gain"], row["noise"]))
        assert result.model.params == {"K": "[3, 4]", "gain": f"{row['gain']:g}", "noise": str(row["noise"])}


def test_a_case_that_runs_out_of_time_says_so():
    (row,) = dsps.sweep(MODEL, {"gain": 2}, method="sos", time_limit=1e-9)
    assert (row["status"], row["stopped_by"]) == ("timed out", "time_limit")


def test_a_sweep_with_no_result_at_all_fails(cli):
    assert "divides by zero" in cli("sweep", "m.dsps", "--over", "noise=0.7", status=3).stderr


def test_only_what_is_missing_is_solved(cli, solved):
    cli(*COMMAND)
    before = Path("t.csv").read_bytes()
    Path("m.dsps").write_text(f"# a comment changes nothing\n{PLANT}")
    cli(*COMMAND)
    assert Path("t.csv").read_bytes() == before and len(solved) == 3
    cli("sweep", "m.dsps", "--over", "gain=1,1.3,1.7,2.3", "--out", "t.csv")
    assert solved[3:] == [{"gain": "1"}] and not Path("t.old1.csv").exists()
    cli(*COMMAND, "--results", "kept")
    assert len(solved) == 7 and len(table("t.old1.csv")) == 4
    Path(table()[1]["file"]).unlink()
    cli(*COMMAND, "--results", "kept")
    assert solved[7:] == [{"gain": "1.7"}]


@pytest.mark.parametrize("change", ["text", "--set noise=0.4", "--data d.npz", "--method polytope", "--time-limit 99"])
def test_another_model_or_setting_starts_afresh_and_keeps_the_old_table(cli, solved, change):
    cli(*COMMAND)
    before = Path("t.csv").read_bytes()
    np.savez("d.npz", noise=0.4)
    Path("t.old1.csv").write_text("mine")
    if change == "text":
        Path("m.dsps").write_text(PLANT.replace("noise = 0.1", "noise = 0.4"))
    assert "t.old2.csv" in cli(*COMMAND, *change.removeprefix("text").split()).stderr
    noise = 0.1 if change.startswith(("--method", "--time")) else 0.4
    assert len(solved) == 6 and volumes() == pytest.approx([volume(gain, noise) for gain in (1.3, 1.7, 2.3)])
    assert (Path("t.old1.csv").read_text(), Path("t.old2.csv").read_bytes()) == ("mine", before)


def by_a_spreadsheet(text):
    """With semicolons, decimal commas, fewer digits, a column of notes, and sorted the other way."""
    titles, *rows = csv.reader(io.StringIO(text))
    rows = [[f"{float(c):.11g}".replace(".", ",") if c[:1].isdigit() else c for c in row] for row in reversed(rows)]
    return "".join(";".join(["my note", *row]) + "\r\n" for row in [titles, *rows]).encode("utf-8-sig")


@pytest.mark.parametrize(
    ("resave", "again"),
    [
        (by_a_spreadsheet, []),
        (lambda text: text.replace(",", "\t").encode("utf-16"), []),
        (lambda text: text[:-3].encode(), ["2.3"]),
        (lambda text: text[: text.index("\n2.3") + 16].encode() + "θ".encode()[:1], ["2.3"]),
        (lambda text: text.replace("1.7,proved,2.", "1.7,proved,3.").encode(), ["1.7"]),
        (lambda text: text.replace("1.3,proved,2.", "1.3,proved,2").encode(), ["1.3"]),
    ],
    ids=["spreadsheet", "utf-16", "cut in the key", "cut in a letter", "edited", "point lost"],
)
def test_a_table_that_was_saved_again_resumes(cli, solved, resave, again):
    cli(*COMMAND)
    Path("t.csv").write_bytes(saved := resave(Path("t.csv").read_text()))
    cli(*COMMAND)
    assert [params["gain"] for params in solved[3:]] == again
    assert volumes() == pytest.approx([volume(gain) for gain in (1.3, 1.7, 2.3)], rel=1e-9)
    assert Path("t.old1.csv").read_bytes() == saved


@pytest.mark.parametrize("content", [b"x,y\n1,2\n", b"PK\x03\x04\x00\x01 a workbook"])
def test_a_file_that_is_no_sweep_is_left_alone(cli, content):
    Path("t.csv").write_bytes(content)
    assert "left as it is" in cli(*COMMAND, status=2).stderr
    assert Path("t.csv").read_bytes() == content


def test_two_sweeps_do_not_share_a_table(tmp_path):
    def start_another(_):
        dsps.sweep(MODEL, {"gain": 2}, out=tmp_path / "t.csv")

    with pytest.raises(dsps.InputError, match="another sweep"):
        dsps.sweep(MODEL, {"gain": 1}, out=tmp_path / "t.csv", progress=start_another)


def test_text_stays_text(cli, solved):
    text = "param volume = 1\nstate x\ndisturbance w where -0.1 < w <= 0.1\nsafe x in [-1, 1]\nx' = volume*x + w"
    model = dsps.loads(text, filename="=cmd|$\\bad{$\x1b[2J.dsps")
    for _ in range(2):
        found = dsps.sweep(model, {"volume": [-0.5]}, method="polytope", out="t.csv", results="@kept")
    (row,) = table()
    assert row["message"].startswith("'=cmd|$\\bad{$?[2J") and row["file"].startswith("'@kept")
    assert (row["param volume"], float(row["volume"]), len(solved)) == ("-0.5", pytest.approx(2), 1)
    assert found._repr_png_().startswith(b"\x89PNG")


def test_three_params_give_a_table_and_no_picture(cli):
    Path("m.dsps").write_text("param a = 1, b = 1, c = 1\nstate x\nsafe x in [-a, b]\nx' = x/c")
    words = ("sweep", "m.dsps", "--over", "a=1,2", "--over", "b=1,2", "--over", "c=2,3")
    assert "only a table" in cli(*words, "--plot", "p.png", status=2).stderr
    rows = [line.split() for line in cli(*words).stdout.splitlines()[1:]]
    assert len(rows) == 8 and all(float(row[4]) == int(row[0]) + int(row[1]) for row in rows)


@pytest.mark.parametrize("over", [{"a": list(range(9))}, {"a": list(range(9)), "b": [0]}], ids=["curve", "map"])
def test_the_picture_tells_each_kind_of_case_from_the_others(over):
    kinds = {
        "proved": Finding("proved", 1.0, 2.0, "done"),
        "proved, but cut short": Finding("proved", 1.0, None, "timed out"),
        "proved, and unbounded": Finding("proved", math.inf, None, "done"),
        "proved, but of no volume": Finding("proved", 0.0, 0.0, "done"),
        "estimate, not proved": Finding("estimate", 1.0, None, "done", 0.1),
        "refuted": Finding("refuted", 1.0, None, "done"),
        "inconclusive": Finding("proved", 0.0, None, "inconclusive"),
        "timed out": Finding(status="timed out"),
        "failed": Finding(),
    }
    rows = [{"a": index, "b": 0, **finding._asdict()} for index, finding in enumerate(kinds.values())]
    marks = [line for line in picture.draw(rows, over, "", "volume").axes[0].lines if line.get_label() in kinds]
    assert {line.get_label(): line.get_xdata().tolist() for line in marks} == {k: [i] for i, k in enumerate(kinds)}
    assert len({(line.get_marker(), line.get_markerfacecolor()) for line in marks}) == len(kinds)


def test_what_an_executor_loses_is_solved_here():
    class Breaking(Executor):
        is_broken = False

        def submit(self, *_):
            if self.is_broken:
                raise BrokenExecutor("a worker was killed")
            self.is_broken, future = True, Future()
            future.set_exception(BrokenExecutor("a worker was killed"))
            return future

    with pytest.warns(UserWarning, match="a worker was killed"):
        rows = dsps.sweep(MODEL, {"gain": [1, 2]}, Breaking())
    assert [row["volume"] for row in rows] == pytest.approx([volume(1), volume(2)])


@pytest.mark.parametrize(
    ("given", "is_doubted"),
    [("1:0.5:3", True), ("1:0.3:3", True), ("0:1:5", True), ("5:-1:2", True), ("2:5:4", False), ("0.2:0.8:4", False)],
)
def test_a_range_that_looks_like_matlabs(given, is_doubted):
    spelled = f"linspace({given.replace(':', ', ')})"
    assert read_values(MODEL, {"gain": spelled}) == read_values(MODEL, {"gain": given})
    assert len(list(doubts_on_ranges({"gain": given, "noise": spelled}))) == is_doubted


def test_matlabs_range_keeps_its_meaning_and_is_told_of(cli):
    said = cli("sweep", "m.dsps", "--over", "gain=1:0.5:3", "--out", "t.csv").stderr
    assert [row["gain"] for row in table()] == ["1", "0.75", "0.5"] and "`linspace(1, 3, 5)`" in said


def test_a_table_with_greek_letters_is_marked_as_the_exports_are(cli, solved):
    Path("m.dsps").write_text(PLANT.replace("gain", "θ"), encoding="utf-8")
    words = ("sweep", "m.dsps", "--over", "θ=1.3", "--out", "t.csv")
    cli(*words)
    marked = Path("t.csv").read_bytes()
    assert marked.startswith("θ,".encode("utf-8-sig"))
    Path("t.csv").write_bytes(marked[3:])
    cli(*words)
    assert Path("t.csv").read_bytes() == marked and len(solved) == 1 and not Path("t.old1.csv").exists()
