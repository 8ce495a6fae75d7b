"""Pieces of model text, over variables of about unit size. To cover a new construct, add a row to a table."""

# In a term, {g} is a variable minus an edge near the safe set's border or inside it; {a} and {b} are variables.
POLYNOMIAL_TERMS = ["{a}^2", "{a}*{b}", "{a}^3", "{a}²*{b}", "{g}**2", "({a}^2 - {b}^2)", "-{a}^2", "{a}*(1 - {a})"]
SMOOTH_TERMS = [
    "sin(3*{a})",
    "(cos(pi*{a}) - 1)",
    "(exp({a}) - 1)",
    "{a}*abs({b})",
    "min({a}, {g}, 0.5)",
    "max({a}, -{b})",
    "{a}/(1 + {b}^2)",
    "(2^{a} - 1)",
    "sin({a}^3)^4",
    "exp(-40*{g}^2)",
]
PARTIAL_TERMS = [
    "sqrt({g})",
    "sqrt(1 - {a}^2)",
    "sqrt(abs({g}))",
    "log({g})/4",
    "log(max({g}, 1e-9))/9",
    "{g}*log({g})",
    "0.05/{g}",
    "0.01*{g}^-2",
    "sin({g})/{g}",
    "tan(pi/2*{a})/5",
    "tan(2*{g})/5",
    "{g}^(1/3)",
    "{g}^1.5",
    "{g}^-0.5/5",
    "{g}^(4/2)",
    "{g}^{b}",
    "{g}^(2 + {b} - {b})",
    "abs({a})^(1 + {b})",
]
# Each is 0 where it is defined, so that algebra is tempted to drop it and its domain with it.
CANCELLING_TERMS = [
    "(sqrt({g})^2 - {g})",
    "(sqrt({g})^2 - {g})",
    "(sqrt({g})*sqrt({g}) - {g})",
    "(({g}^0.25)^4 - {g})",
    "({g}^1.5/sqrt({g}) - {g})",
    "({g}/{g} - 1)",
    "({g}^2/{g} - {g})",
    "(1/(1/{g}) - {g})",
    "(exp(log({g})) - {g})",
    "(log(exp({g})) - {g})",
    "(log({g}^2) - 2*log({g}))",
    "(log({g}) - log({g}))",
    "0*sqrt({g})",
    "(sqrt({g})^0 - 1)",
    "(sqrt({g}^2) - abs({g}))",
    "(({g}^2)^0.5 - max({g}, -{g}))",
    "(sin({g})^2 + cos({g})^2 - 1)",
    "(tan(2*{g})*cos(2*{g}) - sin(2*{g}))",
]
EDGES = ["-1.01", "-1", "-1", "-0.999", "-0.9", "-0.75", "-0.5", "-0.3", "-0.01", "0", "0.01"]

# A set of inputs is (its lines, its terms). {kind} is `disturbance` or `control`; {p} and {q} lie in [-1, 1].
LINEAR_INPUTS = [
    ("{kind} {p} in [-1, 1]", ["{p}"]),
    ("{kind} {p} in [-1, 1]", ["{p}"]),
    ("{kind} {p} in [-1/3, 0.7]", ["{p}"]),
    ("{kind} {p}, {q} in [-1, 1]", ["{p}", "{q}"]),
    ("{kind} {p} in {{-1, 1}}", ["{p}"]),
    ("{kind} {p} in {{-1, 0, 0.3}}", ["{p}"]),
    ("{kind} {p} in [0.1, 0.1]", ["{p}"]),
    ("{kind} {p}, {q} in [-1, 1] where {p} + 3*{q} <= 1", ["{p}", "{q}"]),
    ("{kind} {p}, {q} where -1 <= {p} + {q} <= 1 and -1 <= {p} - {q} <= 1", ["{p}", "{q}"]),
]
POLYNOMIAL_INPUTS = [
    ("{kind} {p}, {q} where {p}^2 + {q}^2 <= 1", ["{p}", "{q}"]),
    ("{kind} {p}, {q} where 0.25 <= {p}^2 + {q}^2 <= 1", ["{p}", "{p}*{q}"]),
    ("{kind} {p} where {p}^2 <= 1/2", ["{p}"]),
    ("{kind} {p} in [-1, 1] where {p}^2 >= 0.3", ["{p}", "{p}^3"]),
    ("{kind} {p} in [-1, 1]", ["{p}*{a}", "({p}^2 - 0.5)"]),
]
PARTIAL_INPUTS = [
    (
        "let {p}_root = sqrt(1 - {p}^2 - {q}^2)\n"
        "{kind} {p}, {q} in [-1, 1] where {p}^2 + {share}*{q}^2 + {p}_root^2 <= 1.01",
        ["{q}"],
    ),
    ("{kind} {p} in [-1, 1] where sqrt({p} - {edge})^2 - {share}*{p} <= 1.5", ["{p}"]),
    ("{kind} {p} in [-1, 1] where exp(log({p} - {edge})) - {p} <= 1.1", ["{p}"]),
    ("{kind} {p}, {q} in [-1, 1] where sqrt({p} - {edge}) + {q} <= 1", ["{p}", "{q}"]),
    ("{kind} {p} in [-1, 1] where log({p} - {edge}) <= {share}", ["{p}"]),
    ("{kind} {p} in [-1, 1] where {p}/{p} <= 1", ["{p}"]),
    ("{kind} {p}, {q} where abs({p}) + abs({q}) <= 1", ["{p}", "{q}"]),
    ("{kind} {p}, {q} where {p}^2 + {q}^2 <= 0.5 and {p}^2 + {q}^2 >= 0.5", ["1e10*({p}^2 + {q}^2 - 0.5)", "{p}"]),
    ("{kind} {p} in [-1, 1]", ["sqrt({p} + 1)", "sin(4*{p})", "sqrt({a} + 1.2 + {p}/2)"]),
    ("{kind} {p} in {{2, 3}}", ["{a}^{p}"]),
    ("{kind} {p} in {{0.5, 2}}", ["({a} - {edge})^{p}"]),
    ("{kind} {p} in [0, 1]", ["({a} - {edge})^(1 + {p})"]),
]

LINEAR_GUARDS = [
    "{a} <= {cut}",
    "{a} > {cut}",
    "{a} + {b}/2 < {cut}",
    "{a} in [-0.5, 0.25]",
    "-0.3 < {a} <= 0.6",
    "{a} >= {cut} and {b} <= 0.5",
    "{a} < -0.5 or {b} >= {cut}",
    "not ({a} <= {cut} or {b} > 0.75)",
]
POLYNOMIAL_GUARDS = ["{a}^2 + {b}^2 <= 0.25", "{a}*{b} > {cut}", "{a}^2 >= 0.5 or not {b} < {cut}"]
PARTIAL_GUARDS = [
    "sin(3*{a}) <= {cut}",
    "abs({a}) < 0.5",
    "sqrt({g}) <= 0.8",
    "{g} > 0 and log({g}) < 0",
    "{a} < 0 or {g}/{g} > 2",
    "sqrt({g})^2 - {a} >= 0.6",
]
SWITCH_GUARDS = ["s == 0", "s != 1", "s in {{0, 2}}", "s == 0 or {a} > {cut}", "not s == 1 and {a} <= {cut}"]
CUTS = ["0", "0", "0.1", "-0.25", "1/3", "0.5"]

# Further safe conditions, which cut a corner off the shape.
LINEAR_CUTS = ["{a} + 3*{b} <= 1", "-0.7 <= {a} - {b}/3 <= 0.9", "{a} > -0.6", "0.3*{a} - 0.7*{b} <= 0.1"]
POLYNOMIAL_CUTS = ["{a}*{b} <= 0.3", "{a}^2 + {b}^2 >= 0.01", "{a}^3 - {b} <= 0.5"]
PARTIAL_CUTS = ["sqrt({g}) <= 1.2", "log({g}) >= -3", "sqrt({g})^2 - {a}/2 <= 1.2", "{g}/{g} >= 0", "cos(2*{a}) >= 0"]

# For models written as on paper. Their edges leave room for a rest at the origin.
FAR_EDGES = ["-1.01", "-1", "-0.9", "-0.75", "-0.5"]
NEAR_ONE = ["pi/3", "sqrt(2)/1.5", "exp(-0.1)", "tanh(2)", "cos(pi/12)"]
SATURATING_TERMS = [
    "tanh(3*{a})",
    "tanh(5*{g})",
    "atan(4*{a})",
    "{b}*atan(9*{g})",
    "clip(3*{a}, -0.5, 0.3)",
    "clip({a}, -abs({b}) - 0.1, 0.2)",
    "({a} - clip({a}, -0.3, 0.3))*9",
    "tanh({a}*{b})*5",
]
# {x} is a vector of {n} entries, and {V} and {W} are square.
VECTOR_TERMS = [
    "0.1*{W}*tanh(2*{V}*{x} + zeros({n}, 1))",
    "0.4*{x}.*[{x}[2:{n}]; {x}[1]]",
    "0.3*{x}.^3./(ones({n}, 1) + {x}.^2)",
    "0.2*(max({x}) - min({x}))*{x}",
    "-0.1*{V}^2*clip({x}, -0.2, 0.4)",
    "0.2*(transpose({x})*{W}*{x})*ones({n}, 1)",
]
VECTOR_BOXES = ["{x} in [-1, 1]", "-1 <= {x} <= ones({n}, 1)", "[eye({n}); -eye({n})]*{x} <= 1"]
ENCLOSED_CUTS = ["{a} <= pi/4", "sqrt(2)*{a} - {b}/pi >= -1"]
# On an angle in [{low}, {high}], two units wide, each with the share that it leaves. Two hold at one end alone.
SEAM_CUTS = [
    ("{a} in [{low}, {high}]", 1.0),
    ("{a} >= {low} + 0.25", 0.875),
    ("{a} <= {high} - 0.25", 0.875),
    ("{a} in [{low}, {low} + 1.25] or {a} in [{low} + 1.5, {high}]", 0.875),
]
ROOTS_AT_REST = ["sqrt({a}^2)", "sqrt({a}^2 + {b}^2)", "sqrt(abs({a}))", "({a}^2 + {b}^4)^0.5"]  # under 3 in the window
OBSTACLES = [
    "not ({a} in [0.3, 0.6] and {b} in [-0.2, 0.5])",
    "not ({a} in [-0.7, -0.65])",
    "{a} <= 0.4 or {b} <= -0.2",
    "{a} >= -0.5 or not ({b} <= 0.3 and {a} >= -0.8)",
    "not (({a} - 0.5)^2 + ({b} - 0.4)^2 <= 0.05)",
    "not ({a} in [0.4, 0.5] or {b} in [-0.6, -0.5])",
]
# A declaration and its terms; all but the last are linear.
CONTROLS = [
    ("control u in [-1, 1]", ["u"]),
    ("control u in [-1, 1]", ["u"]),
    ("control u in [-1/3, pi/4]", ["u"]),
    ("control u[2] in [-1, 1]", ["u[1]", "u[2]"]),
    ("control u in {-1, 0, 1}", ["u"]),
    ("control u in {-0.7, 0, 0.1, 1/3}\ncontrol r in [-1, 1]", ["r", "u"]),
    ("control u, r in [-1, 1] where u + 3*r <= 1", ["u", "r"]),
    ("control u, r where u^2 + r^2 <= 1", ["u", "r"]),
]
# A control's limits, and its law about a product of gains and states; the first three are linear.
FEEDBACKS = [
    ("in [-1, 1]", "-{}"),
    ("in [-0.3, pi/6]", "-{}"),
    ("in [-inf, inf]", "-{}"),
    ("in [-0.3, 0.3]", "clip(-{}, -0.3, 0.3)"),
    ("in [-0.5, 0.4]", "-0.5*tanh(2*{})"),
    ("where u^2 <= 0.5", "-atan({})"),
]
