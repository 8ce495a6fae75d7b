import json
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from support.models import EXAMPLES, ROOT, example, plant, random_expression, random_model
from support.oracles import exactly

import dsps
from dsps.compiler import compile_kernels
from dsps.compiler.targets import emit
from dsps.compiler.targets.listing import model_text

PINNED = [
    "basilica",
    "boost_converter",
    "cart_pole",
    "food_chain",
    "noisy_predator_prey",
    "predator_prey",
    "seven_state",
    "sign_flip",
    "slow_drift",
    "slow_spiral",
    "switched_quadratic",
    "tube_mpc",
    "two_patches",
    "unstable_plant",
]


@pytest.mark.parametrize("name", PINNED)
def test_golden(name, golden):
    model = example(name)
    for stage in ("model", "kernels", "enclosures", *["sos"] * (not model.controls)):
        golden(f"{stage}/{name}.txt", emit.as_text(model, stage, {"degree": 4}))


@pytest.mark.parametrize("stage", ["model", "kernels", "enclosures", "sos"])
def test_golden_json(stage, golden):
    data = emit.as_data(example("switched_quadratic"), stage, {"degree": 2, "form": "paper", "ball": 1.43})
    golden(f"{stage}/switched_quadratic.json", json.dumps(data, indent=1) + "\n")


@pytest.mark.thorough
def test_output_does_not_depend_on_hash_seeds():
    command = [sys.executable, "-m", "dsps", "compile", "cart_pole", "--emit", "kernels"]
    outputs = {subprocess.check_output(command, env={"PYTHONHASHSEED": seed, "PYTHONUTF8": "1"}) for seed in "12"}
    assert outputs == {emit.as_text(example("cart_pole"), "kernels", {}).encode()}


def expression_model(text):
    return dsps.loads(f"state x, y\ndisturbance d in [0, 1]\nsafe x, y in [-1, 1]\nx' = {text}\ny' = d")


@pytest.mark.parametrize("seed", range(40))
def test_kernels_agree_with_exact_evaluation(seed):
    rng = random.Random(seed)
    text = random_expression(rng, "xyd", 4, functions=True)
    points = np.random.default_rng(seed).uniform(-1, 1, (3, 5))
    found = np.broadcast_to(compile_kernels(expression_model(text)).updates[0](*points)[1], 5)
    expected = [float(exactly(text, **dict(zip("xyd", map(Fraction, point), strict=True)))) for point in points.T]
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_print_then_parse(seed):
    text = random_expression(random.Random(seed), "xyd", 4, functions=True)
    for model in (expression_model(text), random_model(seed, controlled=seed % 2)):
        assert dsps.loads(model_text(model)) == model


@pytest.mark.parametrize("name", EXAMPLES)
def test_print_then_parse_examples(name):
    assert dsps.loads(model_text(example(name))) == example(name)


def test_a_modes_own_disturbance_stays_its_own():
    text = (
        "state x\nsafe x in [0, 1]\nmode a { disturbance d in [0, 1]; x' = d }\n"
        "mode b { disturbance d in {2, 3}; x' = x/d }"
    )
    model = dsps.loads(text)
    assert [mode.disturbances[0].box for mode in model.modes] == [((0, 1),), ((2, 3),)]
    assert dsps.loads(model_text(model)) == model


@pytest.mark.thorough
def test_a_sum_past_numexprs_limits():
    names = [f"s{index}" for index in range(70)]
    total = " + ".join(f"{k + 1}*{names[k % 70]}*{names[k // 70]}" for k in range(600))
    updates = "\n".join(f"{name}' = {name}" for name in names[1:])
    model = dsps.loads(f"state {', '.join(names)}\nsafe {', '.join(names)} in [0, 1]\ns0' = {total}\n{updates}")
    assert compile_kernels(model).updates[0](*np.ones(70))[1] == 600 * 601 / 2


def test_min_and_max_keep_nan_and_threads_may_share_a_kernel():
    kernel = compile_kernels(expression_model("max(min(x, y), d)")).updates[0]
    values = np.tile([[np.nan, 1, 1], [1, np.nan, 1], [1, 1, np.nan]], 20_000)
    with ThreadPoolExecutor(4) as pool:
        assert all(np.isnan(outputs[1]).all() for outputs in pool.map(lambda _: kernel(*values), range(16)))


def test_a_cancelled_division_is_still_undefined_at_zero():
    assert compile_kernels(expression_model("x/x")).updates[0]([0.0, 0.5], 0, 0)[0].tolist() == [False, True]


@pytest.mark.thorough
def test_embedding_loads_nothing_heavy():
    script = (
        ROOT / "docs" / "embed_compiler.py"
    ).read_text() + "\nimport sys\nprint(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1].split()
    assert "numexpr" in loaded
    assert not {"cvxpy", "numba", "matplotlib", "rich", "click", "scipy"} & set(loaded)


@pytest.mark.parametrize("name", ["rocket", "obstacle", "unicycle", "mass_chain"])
def test_golden_of_a_plant(name, golden):
    golden(f"model/{name}.txt", emit.as_text(plant(name), "model", {}))
