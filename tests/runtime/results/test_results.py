import io
import json
import math
import pickle
import zipfile
from dataclasses import fields, replace

import numpy as np
import pytest
from support.models import ROOT, example, example_text, random_model, solved

import dsps
from dsps.runtime.methods import choice, comparison
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import safe_volume, sampled_volume
from dsps.runtime.results import storage

SAVED = sorted((ROOT / "tests" / "saved").glob("*.npz"))


@pytest.mark.parametrize("method", ["vi", "pave", "sos", "polytope"])
def test_save_and_load(method, tmp_path):
    model = dsps.loads(example_text("sign_flip").replace("d*x", "k*d*x\nparam k = 2"), {"k": 0.9})
    result = dsps.solve(model, method, time_limit=30)
    result.save(path := tmp_path / "no_suffix")
    loaded, points = dsps.load_result(path), np.linspace(-1, 1, 999)
    assert loaded.model == model and loaded.to_dict() == result.to_dict() == json.loads(json.dumps(result.to_dict()))
    assert (loaded.contains(points) == result.contains(points)).all()
    assert (pickle.loads(pickle.dumps(result)).contains(points) == result.contains(points)).all()
    assert all(hasattr(result, key) for key in result.to_dict())
    assert str(np.load(path, allow_pickle=False)["model_text"]) == model.source.text


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_files_of_every_format_version_open_whole(path):
    result, expected = dsps.load_result(path), json.loads(path.with_suffix(".json").read_text())
    summary, stored = result.to_dict(), {spec.name for spec in fields(result)}
    for key, value in expected["summary"].items():
        if key in stored or np.asarray(value).dtype != float:
            assert summary[key] == value, key
        else:  # it is computed anew, and another processor may round it otherwise
            assert np.array(summary[key]) == pytest.approx(np.array(value), rel=1e-12, abs=1e-12), key
    assert result.contains(expected["points"]).tolist() == expected["inside"]
    assert bool(result.verify()) == (result.guarantee == "proved")
    if result.model.controls:
        assert result.control(np.array(expected["points"])[expected["inside"]]) == pytest.approx(
            np.array(expected["inputs"])
        )


def test_the_current_format_has_a_saved_file_for_each_method():
    assert {dsps.load_result(path).method for path in SAVED if path.name.startswith(f"v{storage.FORMAT_VERSION}_")} == {
        *choice.SECONDS,
        "minimal",
    }


def rewritten(source, target, **arrays):
    np.savez(target, **{**np.load(source), **arrays})
    return target


def test_damaged_files_are_refused_by_cause(tmp_path):
    solved("sign_flip", "pave").save(good := tmp_path / "good.npz")
    (cut := tmp_path / "cut.npz").write_bytes(good.read_bytes()[:-40])
    for path, cause in (
        (cut, "not a dsps result"),
        (ROOT / "LICENSE", "not a dsps result"),
        (rewritten(good, tmp_path / "a.npz", format_version=99), "upgrade dsps"),
        (rewritten(good, tmp_path / "b.npz", inner=np.zeros((3, 2, 2))), "`inner` does not fit"),
        (rewritten(good, tmp_path / "c.npz", inner=np.full((1, 1, 2), np.nan)), "not a finite double"),
        (rewritten(good, tmp_path / "d.npz", inner=np.array([print], dtype=object)), "not a dsps result"),
    ):
        with pytest.raises(dsps.InputError, match=cause):
            dsps.load_result(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "r.npz").write_bytes(b"old")

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "open", fail)
    with pytest.raises(OSError, match=r"r\.npz"):
        solved("sign_flip", "polytope").save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("method", ["vi", "pave", "sos", "polytope"])
def test_odd_points(method):
    result = solved("slow_spiral", method, **{"gap": 5e-3} if method == "pave" else {})
    points = [[0, 0], [np.nan, 0], [np.inf, 0], [1e308, -1e308], [2, 2]]
    assert result.contains(points).tolist() == [True, False, False, False, False]
    assert result.may_contain(points).tolist() == [True, True, False, False, False]
    assert result.contains(np.empty((0, 2))).shape == result.may_contain(np.empty((0, 2))).shape == (0,)
    with pytest.raises(dsps.InputError, match="one column for each of x, y"):
        result.contains([[1, 2, 3]])


def test_a_result_shows_itself_in_a_notebook():
    from matplotlib.image import imread

    pixels = imread(io.BytesIO(solved("tube_mpc", "polytope")._repr_png_()))
    assert (np.abs(pixels[:, :, :3] * 255 - [0x8F, 0xC1, 0xE3]).max(axis=2) < 1).mean() > 0.05


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("tube_mpc", "polytope"),
        ("unstable_plant", "polytope"),
        ("predator_prey", "pave"),
        ("cart_pole", "pave"),
        ("slow_spiral", "pave"),
        ("seven_state", "polytope"),
    ],
)
def test_the_default_method(name, method):
    assert choice.options(example(name))[0].method == method


def test_a_setting_picks_its_method_and_a_blank_first_choice_gives_way(monkeypatch):
    assert dsps.solve(example("sign_flip"), degree=2).method == "sos"
    monkeypatch.setitem(choice.SECONDS, "pave", 1e-6)
    result = dsps.solve(example("slow_spiral"))
    assert result.method == "sos" and "first choice proved nothing" in result.notes[0]


@pytest.mark.parametrize("seed", range(100, 108))
@pytest.mark.thorough
def test_the_methods_never_contradict_each_other(seed):
    model = random_model(seed, linear=seed % 4 > 0)
    settings = {"pave": {"gap": 0.02}, "sos": {"degree": 4, "alpha": 0.8, "time_limit": 60}, "polytope": {}}
    results = [
        dsps.solve(model, method, **{"time_limit": 5, **own})
        for method, own in settings.items()
        if not choice.obstacle(model, method)
    ]
    assert comparison.contradictions(results) == []


def test_a_contradiction_is_found():
    sound = solved("sign_flip", "pave")
    whole = replace(sound, inner=np.c_[Dynamics(sound.model).low, Dynamics(sound.model).high][None], volume=0.8)
    found = " ".join(comparison.contradictions([whole, solved("sign_flip", "polytope")]))
    assert "proves it unsafe" in found and "above the 0.675" in found and "escapes in simulation" in found


@pytest.mark.parametrize("method", ["vi", "pave", "sos", "polytope"])
def test_no_method_forgets_an_undefined_state_that_cancels_out(method):
    model = dsps.loads("param k = 0\nstate x\nsafe x in [-1, 1]\nx' = 0.5*x + k*sqrt(x)")
    if method in ("sos", "polytope"):
        with pytest.raises(dsps.ModelError, match="may be undefined"):
            dsps.solve(model, method)
    else:
        assert dsps.solve(model, method).contains([-0.5, 0.5]).tolist() == [False, True]


@pytest.mark.parametrize(("shape", "volume"), [("{}^2", np.pi**8 / 40320), ("{}^4", (2 * math.gamma(1.25)) ** 16 / 24)])
def test_volumes_where_the_safe_set_fills_little_of_its_box(shape, volume):
    names = [f"x{index}" for index in range(16)]
    updates = "\n".join(f"{name}' = {name}/2" for name in names)
    total = " + ".join(map(shape.format, names))
    dynamics = Dynamics(dsps.loads(f"state {', '.join(names)}\nsafe {total} <= 1\n{updates}"))
    safe = safe_volume(dynamics)
    half = sampled_volume(lambda points: points[:, 0] > 0, dynamics, safe, 2**19)
    assert safe.value == pytest.approx(volume, rel=0.05) and half.value == pytest.approx(volume / 2, rel=0.05)
