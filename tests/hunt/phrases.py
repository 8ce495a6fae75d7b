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
