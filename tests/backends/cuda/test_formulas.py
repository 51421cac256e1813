"""On a GPU a formula is one kernel, and it means what it does in NumPy."""

import numpy as np
import pytest

import gpu_pnp as pnp
from emulation.arrays import ndarray
from gpu_pnp.backends.cuda.compilation import compile_source, options
from gpu_pnp.backends.cuda.formulas import Program
from gpu_pnp.backends.selection import open_backend
from gpu_pnp.case.formula import FUNCTIONS, Formula
from support import host

AWKWARD = np.array([-np.inf, -7.5, -2, -1, -0.5, -0.0, 0, 0.1, 0.3, 0.5, 1, 2, 2.5, 3, 9, np.nan])
EXACT = [
    *(f"x {sign} y" for sign in (*"+-*/%<>&|", "<=", ">=", "==", "!=")),
    *("x * y + 0.1", "x^2", "-x", "+x", "~x", "0 < x <= y", "where(x, y, 3)", "where(0, x, 0)"),
    *(f"{name}(x)" for name in ["abs", "sign", "floor", "ceil", "round", "sqrt"]),
    *("min(x, y, 2)", "max(x, y)"),
]
CALLS = [f"{name}({', '.join('xyx'[: count or 2])})" for name, (_, count) in FUNCTIONS.items()]


def chosen_by_z(texts):
    """One formula for them all, which spares a compilation each."""
    low, high = texts[: len(texts) // 2], texts[len(texts) // 2 :]
    if not low:
        return high[0][1]
    return f"where(z < {high[0][0]}, {chosen_by_z(low)}, {chosen_by_z(high)})"


@pytest.mark.parametrize(("texts", "tolerance"), [(EXACT, 0), (CALLS, 1e-14)])
def test_every_function_and_operator_matches_numpy(gpu, texts, tolerance):
    at = dict(zip("xyz", np.ix_(AWKWARD, AWKWARD, np.arange(float(len(texts)))), strict=True))
    out = ndarray(np.zeros((AWKWARD.size, AWKWARD.size, len(texts))))
    formula = Formula(chosen_by_z(list(enumerate(texts))))
    open_backend("cuda").fuse(formula.evaluate, {k: ndarray(v) for k, v in at.items()}, out)
    for number, text in enumerate(texts):
        expected = np.broadcast_to(Formula(text).evaluate(at), (*out.shape[:2], 1))[..., 0]
        np.testing.assert_allclose(out.get()[..., number], expected, tolerance, err_msg=text)


def test_nvrtc_compiles_every_function_and_fuses_no_product():
    pytest.importorskip("cupy")
    at = {name: np.zeros(3) for name in "xyz"}
    every = Program(Formula(chosen_by_z(list(enumerate(EXACT + 2 * CALLS)))).evaluate, at, (3,))
    log, _ = compile_source(every.source, options("double", is_formula=True), 80)
    assert "run_formula" in log
    plain = Program(Formula("x * y + z").evaluate, at, (3,)).source
    codes = [compile_source(plain, options("double", is_formula=each), 80)[1] for each in (0, 1)]
    assert codes[0] != codes[1]


def test_no_number_or_name_of_the_user_s_reaches_the_source():
    at = {"x": np.zeros(3)}
    sources = {Program(Formula(text).evaluate, at, (3,)).source for text in ("x*2.5", "x*sin(77)")}
    assert len(sources) == 1


@pytest.mark.parametrize("cells", [[25], [25, 3], [25, 1, 3]])
def test_stripes_fall_on_the_same_cells_as_in_numpy(gpu, cells):
    stripes = {"kappa": 1, "solid": "x % 0.1 < 0.05"}
    species = [{"name": "a", "valence": 0, "initial": "1 + where(0, x, 0)"}]
    case = pnp.Case(grid={"cells": cells}, medium=stripes, species=species, time={"end": 1})
    found = host(pnp.Simulation(case, "cuda").concentration)[0].reshape(25, -1)
    assert (~((np.arange(25) + 0.5) * (1 / 25) % 0.1 < 0.05) == found.T).all()
