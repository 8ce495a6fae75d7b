import pytest

import dsps

HEAD = "state x, y\nsafe x^2 + y^2 <= 1\n"
TAIL = "x' = 0.5*x\ny' = 0.5*y\n"
BODY = "{ x' = x; y' = y }\n"


def updating(line):
    return f"{HEAD}{line}\ny' = y\n"


def declaring(line):
    return f"{HEAD}{line}\n{TAIL}"


def safe(condition):
    return f"state x, y\nsafe {condition}\n{TAIL}"


def vectors(lines):
    return f"state x[2]\nparam A = [1, 2; 3, 4]\n{lines}\n"


def controlled(lines):
    return f"{HEAD}control u in [-1, 1]\nx' = x + y\ny' = y + u\n{lines}\n"


CASES = {
    "backup_misses_a_control": controlled("control w[2] in [0, 1]\nbackup stop { u = 0; w[1] = 0 }"),
    "backup_control_twice": controlled("backup { u = 0; u = 1 }"),
    "backup_from_inputs": controlled("disturbance d in [0, 1]\nbackup a { u = d }\nbackup b { u = -u }"),
    "backup_from_a_free_entry": controlled("control w[2] in [0, 1]\nfeedback w[1] = x\nbackup { u = w[2]; w[2] = 0 }"),
    "backup_of_a_feedback": controlled("control w in [0, 1]\nfeedback w = x\nbackup { u = 0; w = 0 }"),
    "backup_of_a_state": controlled("backup { u = 0; x = 0 }"),
    "backup_with_no_control": declaring("backup { }"),
    "backup_with_no_free_control": controlled("feedback u = -x\nbackup { u = 0 }"),
    "backup_named_twice": controlled("backup stop { u = 0 }\nbackup stop { u = 1 }"),
    "backup_with_no_block": controlled("backup u = 0"),
    "backup_with_commas": controlled("control w in [0, 1]\nbackup { u = -x, w = 0 }"),
    "backup_with_an_update": controlled("backup { u' = 0 }"),
    "backup_not_closed": controlled("backup stop { u = 0"),
    "unknown_name": updating("x' = z"),
    "misspelt_name": HEAD + "param gain = 1\nx' = gian*x\ny' = xy + e",
    "missing_times": updating("x' = 2x"),
    "missing_times_bracket": updating("x' = 2(x + y)"),
    "decimal_comma": updating("x' = 0,5*x"),
    "decimal_comma_range": safe("x, y in [-0,5, 0,5]"),
    "decimal_comma_bound": safe("x^2 + y^2 <= 0,5"),
    "decimal_comma_bracket": updating("x' = (0,5)*x + sin(0,5)"),
    "decimal_comma_subject": safe("0,5*x in [0, 1] and y in [0, 1]"),
    "time_index": updating("x(k+1) = x"),
    "time_index_square": updating("x[k + 1] = x"),
    "time_index_on_the_right": updating("x' = x(k)"),
    "plus_notation": updating("x+ = x"),
    "no_prime": updating("x = 0.5*x"),
    "prime_on_the_right": updating("x' = y'"),
    "no_update": HEAD + "x' = x",
    "no_update_in_mode": HEAD + "mode a { x' = x }",
    "updated_twice": HEAD + "x' = y\n" + TAIL,
    "not_a_state": declaring("z' = x"),
    "update_outside_modes": HEAD + "x' = x\nmode a " + BODY,
    "disturbance_in_guard": HEAD + "disturbance d in [0, 1]\nmode a when d > 0 " + BODY + "mode b otherwise " + BODY,
    "control_in_safe_set": declaring("control u in [0, 1]\nlet v = u + x\nsafe v <= 1"),
    "state_in_constant": declaring("disturbance d in [0, x]\nparam a = y"),
    "state_in_input_set": declaring("disturbance d where d^2 <= x^2"),
    "empty_safe_set": safe("x^2 + y^2 <= 1 and x + y >= 2"),
    "flat_safe_set": safe("x in [0, 1] and y in [2, 2]"),
    "empty_range": safe("x, y in [1, -1]"),
    "or_in_input_set": declaring("disturbance d where d^2 <= 1 or d^2 <= 2"),
    "equality_in_safe_set": safe("x^2 + y^2 == 1"),
    "single_equals": safe("x^2 + y^2 = 1"),
    "not_a_condition": safe("x^2 + y^2"),
    "comma_for_and": safe("x^2 <= 1, y^2 <= 1"),
    "leading_and": safe("x^2 <= 1\nand y^2 <= 1"),
    "ampersands": safe("x^2 <= 1 && y^2 <= 1"),
    "unbounded_disturbance": declaring("disturbance d where d >= 0"),
    "disturbance_with_no_set": declaring("disturbance d"),
    "empty_disturbance": declaring("disturbance p, q where p^2 + q^2 <= -1"),
    "finite_set_with_where": declaring("disturbance s in {0, 1} where s <= 0"),
    "irrational_member": declaring("control m in {0, pi}"),
    "uncovered_state": HEAD + "mode a when x > 0 " + BODY + "mode b when x < 0 " + BODY,
    "uncovered_circle": HEAD + "mode a when x^2 + y^2 < 0.25 " + BODY + "mode b when x^2 + y^2 > 0.25 " + BODY,
    "uncovered_control": HEAD + "control m in {1, 2}\nmode a when m == 1 " + BODY,
    "equality_on_a_state": HEAD + "mode a when x == 0 " + BODY + "mode b otherwise " + BODY,
    "no_such_value": HEAD + "control m in {1, 2}\nmode a when m == 3 " + BODY + "mode b otherwise " + BODY,
    "mode_twice": HEAD + "mode a " + BODY + "mode a " + BODY,
    "block_not_closed": HEAD + "mode a {\n" + TAIL,
    "block_not_opened": HEAD + "mode a\n" + TAIL,
    "closes_nothing": declaring("}"),
    "declaration_in_block": HEAD + "mode a {\nparam b = 1\n" + TAIL + "}",
    "bracket_not_closed": updating("x' = (x + y"),
    "bracket_mismatch": updating("x' = (x + y]"),
    "bracket_too_many": updating("x' = x + y)"),
    "ends_early": updating("x' = x +"),
    "two_operators": updating("x' = x * / y"),
    "condition_as_number": updating("x' = (x > 0)*y"),
    "list_as_number": updating("x' = (x, y)"),
    "unknown_function": updating("x' = sinh(x) + ln(x) + sin"),
    "arguments": HEAD + "x' = sin(x, y) + clip(x)\ny' = min(x)",
    "undefined_constants": HEAD + "param a = 1/0, b = log(0), c = sqrt(-1), d = (-8)^(1/3), f = tan(pi/2)\n" + TAIL,
    "declared_twice": declaring("param x = 1"),
    "circular": declaring("let a = b\nlet b = a"),
    "keyword_as_name": "state x, mode\nsafe x in [0, 1]\nx' = x",
    "misspelt_keyword": "states x\nsafe x in [0, 1]\nx' = x",
    "names_with_no_comma": "state x y\nsafe x, y in [0, 1]\n" + TAIL,
    "range_on_a_state": "state x in [0, 1]\nx' = x",
    "other_comment": declaring("// a comment\n% another"),
    "stray_character": updating("x' = x € \x1b[31m"),
    "named_twice": declaring("system a\nsystem b"),
    "empty_file": "",
    "settings": declaring("settings vi { grdi = 3; alpha = 2; gap = 0.1; samples = 3; samples = 4 }\nsettings pav { }"),
    "power_tower": updating("x' = 9^9^9^9*x"),
    "huge_exponent": updating("x' = (x + y)^500"),
    "huge_degree": updating("x' = x^150*y^150"),
    "huge_expansion": "state a, b, c, d\nsafe a, b, c, d in [0, 1]\na' = (a+b+c+d+1)^100\nb' = b; c' = c; d' = d",
    "huge_number": updating("x' = 1e999999999*x"),
    "overflow": updating("x' = 1e200*1e200*x + exp(1000)"),
    "deep_nesting": updating("x' = " + "-" * 5000 + "x"),
    "deep_lets": declaring("let a0 = x\n" + "\n".join(f"let a{i + 1} = sin(a{i})" for i in range(150))),
    "doubling_lets": declaring("let a0 = x\n" + "\n".join(f"let a{i + 1} = sin(a{i}) + cos(a{i})" for i in range(40))),
    "matrix_product": vectors("x' = A*[1; 2; 3]"),
    "matrix_product_entrywise": vectors("x' = x*x"),
    "matrix_sum": vectors("x' = x + [1, 2]"),
    "matrix_comparison": vectors("safe A*x <= [1; 2; 3]\nx' = x"),
    "matrix_ragged": vectors("x' = [1 2; 3 - 4]*x"),
    "matrix_blocks": vectors("x' = [A, 1]*x"),
    "matrix_division": vectors("x' = 1/x"),
    "matrix_power": vectors("x' = x^2"),
    "matrix_singular": vectors("x' = inv([1 2; 2 4])*x"),
    "matrix_too_large": vectors("param B = zeros(400), C = ones(1e9, 1)\nx' = x"),
    "matrix_prime": vectors("x' = [1 2]'"),
    "matrix_at_sign": vectors("x' = A @ x"),
    "update_shape": vectors("x' = [x[1], x[2]]"),
    "index_zero": vectors("x' = [x[0]; x[1]]"),
    "index_past_the_end": vectors("x' = A[1:3, 1]"),
    "index_of_a_matrix": vectors("x' = A[2]*x"),
    "index_in_round_brackets": vectors("x' = x(1)*x"),
    "index_that_varies": vectors("x' = x[x[1]]*x"),
    "entry_updated_twice": vectors("x' = x\nx[2]' = 0"),
    "entry_with_no_update": vectors("x[1]' = 0"),
    "target_not_a_state": vectors("[x[1]; 2]' = x"),
    "size_not_whole": "state x[2.5]\nx' = x",
    "infinite_update": updating("x' = inf"),
    "infinite_arithmetic": safe("x, y in [-1, inf - inf] and x + inf <= 1"),
    "infinite_disturbance": declaring("disturbance d in [0, inf]"),
    "clip_reversed": updating("x' = clip(x, 1, -1)"),
    "der_with_no_period": HEAD + "der(x) = y\nder(y) = -x",
    "period_with_no_der": declaring("period 0.1"),
    "period_not_positive": HEAD + "period 0\nder(x) = y\nder(y) = -x",
    "period_by": HEAD + "period 1 by tustin\nperiod 2\nder(x) = y\nder(y) = -x",
    "rate_notation": HEAD + "period 1\ndx/dt = y\nder(y) = -x",
    "rate_overflow": HEAD + "period 1\nder(x) = 1000*x\nder(y) = -y",
    "feedback_on_a_state": declaring("feedback x = y"),
    "feedback_from_a_disturbance": controlled("disturbance d in [0, 1]\nfeedback u = d"),
    "feedback_twice": controlled("feedback u = x\nfeedback u = y"),
    "feedback_on_a_finite_set": declaring("control s in {0, 1}\nfeedback s = x"),
    "feedback_on_part_of_a_set": declaring("control a, b where a^2 + b^2 <= 1\nfeedback a = x"),
    "free_entry_in_safe_set": declaring("control u[2] in [0, 1]\nfeedback u[1] = x\nsafe u[2] <= x"),
    "lqr_outside_a_feedback": updating("x' = lqr(1, 1)"),
    "lqr_weight_shape": controlled("feedback u = lqr([1, 2], 1)"),
    "lqr_weight_sign": controlled("feedback u = lqr(1, 0)"),
    "lqr_not_stabilisable": HEAD + "control u in [-1, 1]\nx' = 2*x\ny' = y + u\nfeedback u = lqr(1, 1)",
    "lqr_not_detectable": controlled("feedback u = lqr(diag(0, 1), 1)"),
    "lqr_no_rest": controlled("feedback u = lqr(1, 1, [0; 1])"),
    "lqr_rest_past_the_limits": HEAD + "control u in [-1, 1]\nx' = x + y\ny' = y + u - 2\nfeedback u = lqr(1, 1)",
    "window_not_a_box": declaring("window x + y <= 1"),
    "window_misses": declaring("window x in [2, 3]"),
    "periodic_not_a_state": declaring("periodic 2*x in [0, 1]"),
    "periodic_with_no_range": declaring("periodic x <= 1"),
    "initial_unbounded": declaring("initial x in [0, 1]"),
    "many_at_once": "state x, y\nsafe x^2 <= 1\ndisturbance d in [1, 0]\nx' = 2x\ny' = z",
}
WARNINGS = {
    "overlap": HEAD + "mode a when x >= -0.5 " + BODY + "mode b when x <= 0.5 " + BODY,
    "strict_safe_set": safe("x^2 + y^2 < 1"),
    "coverage_not_proved": HEAD + "mode a when x^2 <= 0.25 " + BODY + "mode b when x > 0.5 or x < -0.5 " + BODY,
}


@pytest.mark.parametrize("name", CASES)
def test_error(name, golden):
    with pytest.raises(dsps.ModelError) as caught:
        dsps.loads(CASES[name], filename="bad.dsps")
    golden(f"diagnostics/{name}.txt", f"{caught.value}\n")


@pytest.mark.parametrize("name", WARNINGS)
def test_warning(name, golden):
    (warning,) = dsps.loads(WARNINGS[name], filename="odd.dsps").warnings
    golden(f"diagnostics/{name}.txt", f"{warning}\n")


@pytest.mark.parametrize(
    "guards",
    [
        ("x >= 0", "x <= 0"),
        ("x >= 0 and y >= 0", "x < 0 or y < 0"),
        ("abs(x) <= 0.5", "x > 0.5", "x < -0.5"),
        ("x^2 + y^2 <= 0.3", "0.3 - y^2 - x^2 < 0"),
        ("sin(x) >= y", "y > sin(x)"),
        ("x <= 0", "0 <= x <= 2"),
    ],
)
def test_guards_that_share_only_a_border_are_clean(guards):
    modes = "".join(f"mode m{index} when {guard} {BODY}" for index, guard in enumerate(guards))
    assert dsps.loads(HEAD + modes).warnings == ()


def test_a_file_past_the_size_limit_or_not_text_is_refused(tmp_path):
    for data, cause in ((b"# a\n" * 300_000, "larger than the limit"), (bytes(range(256)), "not text")):
        (path := tmp_path / "m.dsps").write_bytes(data)
        with pytest.raises(dsps.ModelError, match=cause):
            dsps.load(path)


def test_a_bad_override_names_the_param():
    text = HEAD + "param gain = 1\n" + TAIL
    for params, cause in (
        ({"gian": 1}, "did you mean `gain`"),
        ({"gain": "x"}, "unknown name"),
        ({"gain": float("nan")}, "nan"),
    ):
        with pytest.raises(dsps.ModelError, match=cause):
            dsps.loads(text, params)
