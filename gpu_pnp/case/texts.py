"""A value written as text: a quantity, a formula, or a formula and then its unit."""

import re
from contextlib import suppress

from gpu_pnp.case.faults import excerpt
from gpu_pnp.case.formula import VARIABLES, Formula
from gpu_pnp.case.quantities import looks_like_unit, split_quantity

_FILE = re.compile(r"(?i)\.(?:np[yz]|tiff?|png|bmp|jpe?g|raw|csv|tsv|txt|dat|zarr|zip)/?$")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?: ?[^\W\d].*)?")
_LONGEST_UNIT = 60


def as_quantity(text: str) -> tuple[float, str] | None:
    """ "2 x" is a formula that lacks its *, and not two of a unit."""
    quantity = split_quantity(text)
    return None if quantity is None or quantity[1].lower() in (*VARIABLES, "pi") else quantity


def split_formula(text: str) -> tuple[str, str | None]:
    """The formula and the unit of a text such as "25*sin(t) mV". Only its syntax is checked."""
    try:
        Formula(text, None)
    except ValueError as error:
        fault = error
    else:
        return text, None
    plain = " ".join(text.split())
    for gap in re.compile(r" |(?<=\))").finditer(plain, max(len(plain) - _LONGEST_UNIT, 0)):
        formula, unit = plain[: gap.start()], plain[gap.end() :]
        if not looks_like_unit(unit) or re.match(r"(?i)[/(]|(?:[xyzrt]|pi|1)\b", unit):
            continue
        tree = None
        with suppress(ValueError):
            tree = Formula(formula, None).tree
        if isinstance(tree, tuple) and _is_open_sum(formula, tree[0]):
            raise ValueError(
                f"in {excerpt(text)} the unit could belong to the last term alone. Put the whole "
                "formula in brackets."
            )
        if tree is not None:
            return formula, unit
    if _FILE.search(plain) or re.match(r"[A-Za-z]:[\\/]", plain):
        raise ValueError(f"{excerpt(text)} looks like a file. Write it as {{ file = '...' }}.")
    if _DECIMAL_COMMA.fullmatch(plain):
        raise ValueError(f"write {excerpt(text)} with a decimal point, and no other separator.")
    raise fault


def _is_open_sum(formula: str, outermost: str) -> bool:
    with suppress(ValueError):
        if formula[0] + formula[-1] == "()" and Formula(formula[1:-1], None):
            return False
    return outermost in ("add", "subtract")
