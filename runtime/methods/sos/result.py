"""A set given by one polynomial inequality within the safe set."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from dsps.compiler.algebra.conditions import AllOf
from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.parts import Region
from dsps.compiler.targets.printer import Printer, number_text
from dsps.compiler.targets.sos.ball import BoundingBall
from dsps.compiler.targets.sos.bases import BasisTooLarge, in_order
from dsps.compiler.targets.sos.claims import within_window
from dsps.compiler.targets.sos.printer import terms_text
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.scale import require_scale
from dsps.runtime.checkers.sos.certificate import (
    Certificate,
    LocalCertificate,
    Squares,
    check_certificate,
    check_inside_paving,
    check_local_certificate,
)
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.checkers.verdict import NotProved, Verdict
from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.support.arrays import Flags, Floats, doubles, require_array, require_scaling, require_type

_LOCAL = "local"  # a certificate's kind; one over the whole safe set names none


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PolynomialResult(Result):
    """The set is the safe states within the window at which `polynomial` is at most 0."""

    method = "sos"
    guarantees = ("proved", "numerical", "refuted")
    extra_keys = ("polynomial", "inequality", "invariant")

    exponents: list[list[int]]
    coefficients: list[str]  # exact, of the powers of x - centre
    centre: list[str]
    radius: list[str]
    certificate: dict[str, Any] | None = None
    gram_factors: Floats = field(default_factory=lambda: np.empty(0))  # the certificate's matrices, end to end
    paving: Floats | None = None

    @property
    def polynomial(self) -> str:
        """In the model's language, exactly."""
        shifts = zip(self.states, self._polynomial.scaling.centre, strict=True)
        names = [f"({name} {'-' if c > 0 else '+'} {number_text(abs(c))})" if c else name for name, c in shifts]
        return terms_text(self._polynomial.terms, names)

    @property
    def inequality(self) -> str:
        """The whole set, as `dsps verify --candidate` takes it."""
        return f"{self.polynomial} <= 0 and {Printer(self.model.states).condition(AllOf(self._safe.constraints))}"

    @property
    def invariant(self) -> bool:
        """Whether the set is proved to map into itself, and not only never to reach an unsafe state."""
        return self.certificate is not None or self._is_empty

    def to_sympy(self) -> sympy.Expr:
        """The polynomial, over symbols with the states' names."""
        shifted = [
            sympy.Symbol(name) - to_rational(Fraction(c)) for name, c in zip(self.states, self.centre, strict=True)
        ]
        return sympy.Add(
            *(to_rational(v) * sympy.Mul(*map(pow, shifted, m)) for m, v in self._polynomial.terms.items())
        )

    @cached_property
    def _safe(self) -> Region:
        return within_window(self.model).safe

    @cached_property
    def _polynomial(self) -> Polynomial:
        terms = dict(zip(map(tuple, self.exponents), map(Fraction, self.coefficients), strict=True))
        return Polynomial(terms, _scaling(self.centre, self.radius))

    @property
    def _is_empty(self) -> bool:
        return self._polynomial.terms == {(0,) * len(self.states): 1}

    def _contains(self, points: Floats) -> Flags:
        """Rounding may leave out a point on the border, but never lets one in."""
        inside = self._polynomial.values(points) <= 0
        rows = points[inside]
        is_safe = Boxes(self._safe.symbols, rows, rows).truth(self._safe.condition).surely
        inside[inside] = is_safe & (self._polynomial.bounds(rows, rows).high <= 0)
        return inside

    def _contains_exactly(self, points: Points) -> Flags:
        low, high = self._polynomial.bounds(points.low, points.high)
        inside: Flags = points.membership(self._safe).surely & (low <= 0)
        close = np.flatnonzero(inside & (high > 0))
        inside[close] = [self._polynomial.value_at(point) <= 0 for point in points[close].fractions()]
        return inside

    def _field(self, points: Floats) -> Floats:
        return np.where(
            self._dynamics.is_safe(points) & self._dynamics.in_window(points), self._polynomial.values(points), np.inf
        )

    def _raster(self, view: Any) -> tuple[Flags, Flags | None]:
        return super()._raster(view) if view.is_projection else (view.image(self._field(view.points()) <= 0), None)

    def _certificate(self) -> Certificate | LocalCertificate | None:
        if (saved := self.certificate) is None:
            return None
        squares, used = [], 0
        for bases in saved["bases"]:
            ends = used + np.cumsum([0, *(len(basis) ** 2 for basis in bases)])
            blocks = zip(bases, ends, ends[1:], strict=False)
            squares.append(
                [Squares(b, self.gram_factors[first:last].reshape(len(b), len(b))) for b, first, last in blocks]
            )
            used = ends[-1]
        if saved.get("kind") == _LOCAL:
            return LocalCertificate(squares)
        ball = BoundingBall(_scaling(saved["ball_centre"], saved["ball_radius"]), Fraction(saved["ball_size"]))
        return Certificate(Fraction(saved["rate"]), ball, squares)

    def _verify(self) -> Verdict:
        if self._is_empty:
            return Verdict(
                "proved", "the set is empty, so no state of it can leave", (), ("that the maximal set is empty",)
            )
        require_scale(self.model)
        if certificate := self._certificate():
            if isinstance(certificate, LocalCertificate):
                check_local_certificate(self.model, self._polynomial, certificate)
                bound = "the polynomial is positive at every state that is unsafe or beyond the certificate's box"
            else:
                check_certificate(self.model, self._polynomial, certificate)
                bound = "the ball holds the safe set and its one-step image"
            checked = (bound, f"{len(certificate.squares)} sum-of-squares identities, in exact rational arithmetic")
            return Verdict(
                "proved", "the set is safe and invariant", checked, ("that the set is maximal", "the volumes")
            )
        if self.paving is None:
            raise NotProved(f"the result says that it is `{self.guarantee}`, and holds no proof")
        try:
            check_inside_paving(self.model, self._polynomial, self.paving)
        except BasisTooLarge:
            raise NotProved("the polynomial's degree is too high to check") from None
        checked = (
            f"a union of {len(self.paving):,} boxes is safe and invariant",
            "the polynomial's set lies inside it",
        )
        return Verdict(
            "proved",
            "no state of the set can leave the safe set",
            checked,
            ("that the set maps into itself", "that the set is maximal", "the volumes"),
        )

    def _check_set(self) -> None:
        self._require_box()
        size = len(self.states)
        require_array(self.gram_factors, "gram_factors", (None,))
        if self.paving is not None:
            require_array(self.paving, "paving", (None, size, 2))
            if (self.paving[:, :, 0] > self.paving[:, :, 1]).any():
                raise ValueError("a box of `paving` ends before it starts")
        for name in ("coefficients", "centre", "radius"):
            require_type(getattr(self, name), name, list)
            for number in getattr(self, name):
                require_type(number, name, str)
        require_scaling(*self._polynomial.scaling, size)
        certificate = self._certificate()
        bases = [basis for squares in certificate.squares for basis, _ in squares] if certificate else []
        balls = certificate.ball.scaling if isinstance(certificate, Certificate) else ()
        if any(len(row) != size for row in (*self.exponents, *balls)):
            raise ValueError("the polynomial does not fit the model")
        if not all(type(e) is int and 0 <= e <= 400 for basis in (self.exponents, *bases) for m in basis for e in m):
            raise ValueError("an exponent is not a small whole number")
        if len(self._polynomial.terms) < len(self.exponents):
            raise ValueError("the polynomial has two terms with the same powers")

    def _table(self) -> SetTable:
        shifts = zip(self.states, self._polynomial.scaling.centre, strict=True)
        names = [f"({name} - {number_text(c)})" if c else name for name, c in shifts]
        rows = [[number_text(value), *monomial] for monomial, value in self._polynomial.terms.items()]
        return SetTable(["coefficient", *(f"power of {name}" for name in names)], rows)

    def _data(self) -> Mapping[str, Any]:
        terms = self._polynomial.terms
        return {
            "exponents": np.array(list(terms)),
            "coefficients": doubles(terms.values()),
            "exact_coefficients": list(map(number_text, terms.values())),
            "centre": doubles(self._polynomial.scaling.centre),
        }


def set_fields(polynomial: Polynomial, certificate: Certificate | LocalCertificate | None = None) -> dict[str, Any]:
    """The fields of a PolynomialResult that hold these."""
    monomials = in_order(polynomial.terms)
    fields: dict[str, Any] = {
        "exponents": list(map(list, monomials)),
        "coefficients": [number_text(polynomial.terms[monomial]) for monomial in monomials],
        "centre": list(map(number_text, polynomial.scaling.centre)),
        "radius": list(map(number_text, polynomial.scaling.radius)),
    }
    if certificate:
        fields["gram_factors"] = np.concatenate(
            [factor.ravel() for claim in certificate.squares for _, factor in claim]
        )
        bases = [[list(map(list, basis)) for basis, _ in claim] for claim in certificate.squares]
        fields["certificate"] = {**_certificate_fields(certificate), "bases": bases}
    return fields


def _certificate_fields(certificate: Certificate | LocalCertificate) -> dict[str, Any]:
    if isinstance(certificate, LocalCertificate):
        return {"kind": _LOCAL}
    return {
        "rate": number_text(certificate.rate),
        "ball_centre": list(map(number_text, certificate.ball.scaling.centre)),
        "ball_radius": list(map(number_text, certificate.ball.scaling.radius)),
        "ball_size": number_text(certificate.ball.size),
    }


def _scaling(centre: list[str], radius: list[str]) -> Scaling:
    return Scaling(tuple(map(Fraction, centre)), tuple(map(Fraction, radius)))


RESULT = PolynomialResult
