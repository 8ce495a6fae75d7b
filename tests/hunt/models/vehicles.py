"""Plants with no single equilibrium: they stop, drift, chatter or hold anywhere. Some are doomed, if only just.

Each family writes its rates in plain units, and a closed form for states that no controller can save.
"""

import math
import random
from fractions import Fraction

import numpy as np

from hunt.models.draft import Case

_SCALES = ["0.1", "3.6", "1/7", "1e-3", "250", "1e6", "1e-7"]
_PERIODS = ["0.05", "0.1", "0.1", "0.125", "0.2"]
_SLIGHT = ["0.01", "1e-4", "1e-9"]
_BACKUPS = [
    "{law}",
    "{law}",
    "-({law})",
    "100*({law}) + 50",
    "0",
    "{law} + sqrt({state} - 0.3)",
    "{law} + 0.01/{state}",
]
_ANY, _ABOVE_0 = ("-inf", "inf"), (0, "inf")
_ROUNDING = 1e-12  # of a closed form


class Vehicle:
    def __init__(self, seed):
        self.random, self.lines = random.Random(seed), [f"system seed_{seed}"]
        self.family = FAMILIES[seed % len(FAMILIES)]
        self.views, self.scales, self.laws, self.open, self.speeds = {}, {}, {}, [], []
        self.period, self.sampling = self.pick(_PERIODS), self.pick(["", "", " by euler", None])
        self.step, self.has_odd_units = float(self.period), self.chance(0.35)
        self.excesses = []  # functions of the states by name; where one is above 0, the state is doomed

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, options):
        return self.random.choice(options)

    def case(self):
        self.lines += [] if self.sampling is None else [f"period {self.period}{self.sampling}"]
        self.family(self)
        if self.chance(0.6):
            self.lines += [f"window {self.range_of(name, *self.views[name])}" for name in self.open]
        if self.laws and self.chance(0.4):
            self.backup()
        scales = np.array([float(Fraction(self.scales[name])) for name in self.views])
        low, high = np.array(list(self.views.values()), float).T * scales

        def is_doomed(points):
            at = dict(zip(self.views, (points / scales).T, strict=True))
            return np.any([np.zeros(len(points), bool), *(each(at) > _ROUNDING for each in self.excesses)], axis=0)

        return Case(
            "\n".join(self.lines) + "\n",
            (low + high) / 2,
            np.diag(high - low) / 2,
            family=self.family.__name__,
            speeds=tuple(list(self.views).index(name) for name in self.speeds),
            is_doomed=is_doomed,
        )

    def in_units(self, name):
        """The model declares the name in capitals, and its plain value is a `let`."""
        self.scales[name] = scale = self.pick(_SCALES) if self.has_odd_units and self.chance(0.6) else "1"
        self.lines.append(f"let {name} = {name.upper()}/({scale})")

    def scaled(self, name, value):
        return str(value) if "inf" in str(value) else f"({self.scales[name]})*({value})"

    def range_of(self, name, low, high):
        return f"{name.upper()} in [{self.scaled(name, low)}, {self.scaled(name, high)}]"

    def state(self, name, low, high, safe=None):
        """It is sampled between these ends, which bound the safe set too unless `safe` has others."""
        self.lines.append(f"state {name.upper()}")
        self.in_units(name)
        self.views[name] = low, high
        self.open += [name] if safe else []
        self.lines += [] if safe == _ANY else [f"safe {self.range_of(name, *(safe or (low, high)))}"]

    def speed(self, name, low, high, safe=None):
        self.state(name, low, high, safe)
        self.speeds.append(name)

    def control(self, name, law, *values, is_finite=False):
        """`law` is a fair backup for it."""
        self.in_units(name)
        self.laws[name], listed = law, ", ".join(self.scaled(name, value) for value in values)
        self.lines.append(f"control {name.upper()} in " + (f"{{{listed}}}" if is_finite else f"[{listed}]"))

    def noise(self, name, low, high):
        self.lines.append(f"disturbance {name} in [{low}, {high}]")

    def updates(self, **rates):
        if self.sampling is None:
            return [f"{n.upper()}' = {self.scaled(n, f'{n} + {self.period}*({rate})')}" for n, rate in rates.items()]
        return [f"der({name.upper()}) = {self.scaled(name, rate)}" for name, rate in rates.items()]

    def moves(self, **rates):
        self.lines += self.updates(**rates)

    def mode(self, heading, **rates):
        self.lines.append(f"mode m{len(self.lines)} {heading} {{ {'; '.join(self.updates(**rates))} }}")

    def backup(self):
        words = {"state": self.pick(list(self.views))}
        form = self.pick(_BACKUPS)
        laws = [f"{n.upper()} = {self.scaled(n, form.format(law=law, **words))}" for n, law in self.laws.items()]
        self.lines.append(f"backup {{ {'; '.join(laws)} }}")

    def doom_all(self):
        self.excesses.append(lambda at: np.ones(len(next(iter(at.values())))))

    def braking_distance(self, speed, most, may_reverse):
        """At least, as seen at the samples. A plant that may reverse can turn about between two."""
        return np.where(speed > 0, speed**2 / (2 * most) - may_reverse * most * self.step**2, -np.inf)


def car(own):
    """Before a wall. It cannot stop against wind if it may not reverse, nor on a belt that creeps."""
    brake, may_reverse, has_lag = own.pick([1, 2, 3.5]), own.chance(0.4), own.chance(0.25)
    wind, creep = own.pick([0, 0, 0, 0.1, 1e-6]), own.pick(_SLIGHT) if own.chance(0.15) else 0
    drag = own.pick(["0", "0", "0.1*v", "0.02*v*abs(v)", "0.02*v^2 + 0.05"])  # at most 0.45
    own.state("x", 0, 10, own.pick([None, None, ("-inf", 10)]))
    own.speed("v", -may_reverse, 4)
    own.control("u", "-3*v - a" if has_lag else "-3*v", -brake, 1.5)
    if wind:
        own.noise("w", -wind, wind)
    if has_lag:
        own.speed("a", -brake, 1.5)
        own.moves(a="4*(u - a)")
    own.moves(x=f"v + {creep}", v=f"{'a' if has_lag else 'u'} - ({drag})" + " + w" * bool(wind))
    most = brake + 0.45 * (drag != "0")
    own.excesses.append(lambda at: at["x"] + own.braking_distance(at["v"], most, may_reverse or has_lag) - 10)
    if not (may_reverse or has_lag) and (wind or creep):
        own.doom_all()


def rover(own):
    """It steers among obstacles, and its heading is periodic."""
    own.state("x", -3, 3)
    own.state("y", -3, 3)
    own.speed("v", 0, 2)
    turn = own.pick(["1", "180/pi"])
    own.lines += ["state H", f"periodic H in [-pi*{turn}, pi*{turn}]", f"let h = H/({turn})"]
    own.views["h"], own.scales["h"] = (-math.pi, math.pi), "1" if turn == "1" else repr(180 / math.pi)
    own.control("u", "-4*v", -2, 1)
    values = own.pick([(-0.5, 0.5), (-0.5, 0, 0.5)])
    own.control("s", "0", *values, is_finite=len(values) > 2)
    own.lines += own.pick([[], ["safe x^2 + (y - 1)^2 >= 0.5"], ["safe not (x in [-1, 0] and y in [-1, 1])"]])
    own.moves(x="v*cos(h)", y="v*sin(h)", v=f"u - {own.pick([0, 0, 0.1])}*v")
    own.lines += [f"H' = H + {own.period}*v*s*{turn}" if own.sampling is None else f"der(H) = v*s*{turn}"]

    def past_the_wall(at):
        way = own.braking_distance(at["v"], 2.2, False).clip(0)
        angle = np.abs((at["h"] + math.pi) % math.tau - math.pi) + way / 2
        return np.where(angle < math.pi / 2, at["x"] + way * np.cos(angle) - 3, -1)

    own.excesses.append(past_the_wall)


def walker(own):
    """Someone walks ahead of a car, which may be excused if it stands. Else one who may step back dooms it."""
    back, is_excused, may_reverse = own.pick(["0", "0", "1", *_SLIGHT]), own.chance(0.4), own.chance(0.5)
    own.state("x", -3, 3)
    own.speed("v", -may_reverse / 2, 2)
    own.state("p", -3, 5, _ANY)
    own.control("u", "-4*v", -2, 2)
    own.noise("w", f"-{back}", 1)
    own.lines.append("safe p - x >= 0.5" + " or v in [-0.05, 0.05]" * is_excused)
    own.moves(x="v", v="u", p="w")
    own.excesses.append(lambda at: at["x"] + own.braking_distance(at["v"], 2, may_reverse) - 3)
    if not is_excused:
        own.excesses.append(lambda at: at["x"] + own.braking_distance(at["v"], 2, may_reverse) + 0.5 - at["p"])
    if not is_excused and back != "0":
        own.doom_all()


def convoy(own):
    """Behind a leader whose speed is constant, or within a clip. One who may reverse dooms a car that may not."""
    may_reverse, is_constant = own.chance(0.35), own.chance(0.4)
    slowest = own.pick(["0", "0", "0", "1", *(f"-{each}" for each in _SLIGHT)])
    own.state("d", 0, 40, _ABOVE_0)
    own.speed("v", -2 * may_reverse, 10)
    own.speed("lead", -1 if is_constant else 0, 10, _ANY)
    own.control("u", own.pick(["-3*v", "3*(lead - v) - 0.1"]), -4, 2)
    own.lines.append(f"safe d >= 2 + {own.pick([0, 0.5])}*v" if not may_reverse else "safe d >= 2")
    own.moves(d="lead - v", v="u")
    if is_constant:
        own.moves(lead="0")
        own.excesses.append(lambda at: -2 * may_reverse - at["lead"])
        own.excesses.append(lambda at: own.braking_distance(at["v"] - at["lead"], 4, True) + 2 - at["d"])
        return
    own.noise("w", -4, 2)
    own.lines.append(f"LEAD' = {own.scaled('lead', f'clip(lead + {own.period}*w, {slowest}, 10)')}")

    def past_the_leader(at):
        lead = at["lead"].clip(0)
        return own.braking_distance(at["v"], 4, may_reverse) + 2 - at["d"] - lead**2 / 8 - lead * own.step

    own.excesses += [past_the_leader] if float(slowest) <= 0 else []
    if float(slowest) < 0 and not may_reverse:
        own.doom_all()


def cruiser(own):
    """It keeps its lane while a distance or a clock runs on, perhaps to an end that is far off."""
    far, rate = own.pick([200, 10**4, 10**9]), own.pick(["v", "1", "v*cos(side)", "1e-6"])
    fate = own.pick(["free", "free", "behind", "behind", "widening", "ahead", "domain", "guard"])
    own.state("side", -1, 1)
    own.state("v", 1, 3)
    own.state("t", 0, 100, {"behind": _ABOVE_0, "ahead": ("-inf", far)}.get(fate, _ANY))
    own.control("s", "-2*side", -1, 1)
    own.control("u", "2 - v", -1, 1)
    own.noise("w", -0.1, 0.1)
    own.lines += ["safe side <= t/50 - 0.5"] * (fate == "widening")
    rates = {"side": "v*sin(s)/2 + w", "v": "u - 0.02*v^2" + f" + 0*sqrt({far} - t)" * (fate == "domain"), "t": rate}
    if fate == "guard":
        own.mode(f"when t <= {far}", **rates)
        own.mode("otherwise", **rates | {"v": "u + 2"})
    else:
        own.moves(**rates)
    if fate in ("ahead", "domain", "guard"):
        own.doom_all()


def arm(own):
    """It holds anywhere under a load, if its motor is the stronger."""
    weight, load = own.pick([0, 0.5, 1]), own.pick([0, 0.05, 0.3, 0.3, 3.001])
    own.state("q", -2, 2)
    own.speed("v", -2, 2)
    own.control("u", f"-3*v + {weight}*sin(q)" + own.pick(["", " - 2*q"]), -2, 2)
    own.noise("w", -load, load)
    own.lines += own.pick([[], ["safe q <= -0.3 or q >= 0.4"], ["safe q^2 + 4*v^2 >= 0.25"]])
    own.moves(q="v", v=f"u + w - {weight}*sin(q)")
    if load > 2 + weight:
        own.doom_all()
        return
    most = 2 + weight - load
    own.excesses.append(lambda at: np.sign(at["v"]) * at["q"] + own.braking_distance(abs(at["v"]), most, True) - 2)


def relay(own):
    """An unstable state that a switch holds by chattering, perhaps beside a second, with its own switch or a valve."""
    growth, load, picks_mode = own.pick([0.5, 1, 2]), own.pick([0, 0.05, 0.3]), own.chance(0.3)
    room = own.pick([2, 2, 2, 1, 0.4 * own.step])  # the last is too little for one step
    own.state("x", -room, room)
    values = (-1, 1) if picks_mode or room < 1 else own.pick([(-1, 1), (-1, 0.3, 1), (-1, "-1/3", "1/3", 1)])
    own.control("s", "-5*x", *values, is_finite=True)
    own.noise("w", -load, load)
    others = {}
    if own.chance(0.6):
        own.state("y", 18, 23)
        own.control("u", "0.5 + 20 - y", 0, 1, is_finite=own.chance(0.5))
        others = {"y": "0.1*(10 - y) + 2.5*u + 0.2*x"}
    if picks_mode:
        own.mode(f"when S == {own.scaled('s', 1)}", x=f"{growth}*x + 1 + w", **others)
        own.mode("otherwise", x=f"{growth}*x - 1 + w", **others)
    else:
        own.moves(x=f"{growth}*x + s + w", **others)
    own.excesses.append(lambda at: growth * abs(at["x"]) + load - 1)
    if room < 1:
        own.doom_all()


def reactor(own):
    """Its heat grows by an uncertain exponent, and runs away where that is more than the cooling."""
    doubt, cooling = own.pick([0.05, 0.3, 0.6]), own.pick([1, 2, 4])
    own.state("heat", 0, 3)
    own.control("u", "3*heat - 2", 0, cooling)
    own.noise("w", f"1 - {doubt}", f"1 + {doubt}")
    if own.chance(0.5):
        own.state("fuel", 0, 1)
        own.moves(fuel="1 - fuel - 0.3*fuel*exp(w*(heat - 2))")
    own.moves(heat="0.3*exp(w*heat) - u")
    own.excesses.append(lambda at: 0.3 * np.exp((1 + doubt) * at["heat"]) - cooling)


FAMILIES = [car, rover, walker, convoy, cruiser, arm, relay, reactor, car, convoy]
