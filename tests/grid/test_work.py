"""Work arrays, borrowed and given back."""

import numpy as np
import pytest

from gpu_pnp.grid.work import Plans, WorkArrays


def test_arrays_that_are_out_together_differ_and_come_back_spoilt():
    work = WorkArrays(lambda: np.zeros(3))
    with work.borrow(2) as (a, b):
        a[...], b[...] = 1, 2
        with work.borrow() as (c,):
            c[...] = 3
        assert (a[0], b[0]) == (1, 2)
        assert np.isnan(c).all()
    assert np.isnan([a, b]).all()


def test_there_are_no_more_arrays_than_were_out_at_once_even_after_an_error():
    made = []
    work = WorkArrays(lambda: made.append(np.zeros(3)) or made[-1])
    with pytest.raises(ZeroDivisionError), work.borrow(2), work.borrow():
        raise ZeroDivisionError
    with work.borrow(3) as again:
        assert list(map(id, again)) == list(map(id, made))


def test_a_plan_is_made_once_for_each_set_of_arrays():
    a, b = np.zeros(3), np.zeros(3)
    plans = Plans(lambda *arrays: object())
    assert plans.on(a, b) is plans.on(a, b)
    assert plans.on(a, b) is not plans.on(b, a)


def test_an_idle_field_is_lent_first_and_only_meanwhile():
    work, idle = WorkArrays(lambda: np.zeros(3)), np.zeros(3)
    with work.borrow() as (held,), work.including(idle), work.borrow(2) as (first, second):
        assert first is idle
        assert len({id(held), id(first), id(second)}) == 3
    with work.borrow(3) as later:
        assert not any(each is idle for each in later)
