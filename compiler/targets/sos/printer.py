"""A sum-of-squares program as text and as plain data."""

from collections.abc import Mapping, Sequence
from typing import Any

from dsps.compiler.algebra.polynomials import Monomial, Terms
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.printer import number_text
from dsps.compiler.targets.sos.bases import in_order
from dsps.compiler.targets.sos.program import Constraint, Formulation


def monomial_text(monomial: Monomial, names: Sequence[str]) -> str:
    return "*".join(name + f"^{e}" * (e > 1) for name, e in zip(names, monomial, strict=True) if e) or "1"


def terms_text(terms: Terms, names: Sequence[str]) -> str:
    text = ""
    for monomial in in_order(terms):
        number, power = number_text(abs(terms[monomial])), monomial_text(monomial, names)
        sign = (" - " if terms[monomial] < 0 else " + ") if text else "-" * (terms[monomial] < 0)
        text += sign + (number if power == "1" else power if number == "1" else f"{number}*{power}")
    return text or "0"


def sos_data(model: Model, settings: Mapping[str, Any]) -> dict[str, Any]:
    """In a constraint, v0, v1, ... are its own scaled states and then its disturbances."""
    formulation = Formulation(model, settings)
    degree = settings.get("degree") or formulation.default_degree()
    program, ball = formulation.program(degree), formulation.ball
    names = [f"z{axis}" for axis in range(len(model.states))]

    def scaled(scaling: Any) -> list[str]:
        rows = zip(model.state_names, *scaling, strict=True)
        return [
            f"({name} - {number_text(c)})/{number_text(r)}" if c else f"{name}/{number_text(r)}" for name, c, r in rows
        ]

    return {
        "form": formulation.form,
        "degree": degree,
        "arguments": dict(zip(names, scaled(formulation.scaling), strict=True)),
        "ball": " + ".join(f"({part})^2" for part in scaled(ball.scaling)) + f" <= {number_text(ball.size)}",
        "unknowns": len(program.monomials),
        "objective": {
            monomial_text(m, names): number_text(w)
            for m, w in zip(program.monomials, program.objective, strict=True)
            if w
        },
        "shortfall_price": program.price,
        "constraints": list(map(_constraint_data, program.constraints)),
    }


def sos_text(data: Mapping[str, Any]) -> str:
    price = f" + {data['shortfall_price']}*shortfall, shortfall >= 0" if data["shortfall_price"] else ""
    lines = [
        (
            f"{data['form']} form: u({', '.join(data['arguments'])}) of degree {data['degree']}, "
            f"{data['unknowns']} coefficients"
        ),
        *(f"{name} = {value}" for name, value in data["arguments"].items()),
        f"ball: {data['ball']}",
        f"minimise the mean of u{price}",
        "means: " + ", ".join(f"{monomial}: {mean}" for monomial, mean in data["objective"].items()),
    ]
    for constraint in data["constraints"]:
        lines += [
            "",
            f"{constraint['name']} ({constraint['equations']} equations)",
            f"    {constraint['polynomial']}",
        ]
        for index, block in enumerate(constraint["blocks"]):
            size = f"{len(block['basis'])} monomials, up to {block['basis'][-1]}"
            lines.append(f"    {'+' if index else '='} ({block['factor']}) * squares over {size}")
    return "\n".join(lines) + "\n"


def _constraint_data(constraint: Constraint) -> dict[str, Any]:
    claim = constraint.claim
    names = [f"v{axis}" for axis in range(claim.size)]
    parts = [
        f"({terms_text(weight, names)})*u({', '.join(terms_text(argument, names) for argument in arguments)})"
        for weight, arguments, _ in claim.composites
    ]
    polynomial = " + ".join([*parts, *[f"({terms_text(claim.constant, names)})"] * bool(claim.constant)])
    polynomial += (
        f" - {number_text(constraint.margin)}" * bool(constraint.margin) + " + shortfall" * constraint.may_fall_short
    )
    return {
        "name": claim.name,
        "polynomial": polynomial,
        "equations": len(constraint.equations),
        "blocks": [
            {"factor": terms_text(factor, names), "basis": [monomial_text(m, names) for m in basis]}
            for factor, basis in constraint.blocks
        ],
    }
