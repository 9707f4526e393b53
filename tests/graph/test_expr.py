import operator
import random

import pytest

import etc_cute as etc
from etc_cute.graph.expr import Coord, Dim, as_expr, bounds, evaluate, from_terms, terms

N, M = Dim("n", 0, 9), Dim("m", 1, 5)


def random_formula(rng, depth):
    """A function that builds the same formula from ints (the reference) or from dims."""
    if depth == 0:
        constant = rng.randint(-4, 8)
        return rng.choice([lambda n, m, ops: n, lambda n, m, ops: m, lambda n, m, ops: constant])
    left, right = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    name, divisor = rng.choice(["add", "sub", "mul", "floordiv", "mod", "min", "max"]), rng.choice([1, 2, 4, None])
    if name in ("floordiv", "mod"):
        return lambda n, m, ops: getattr(operator, name)(left(n, m, ops), divisor or m)
    return lambda n, m, ops: (ops.get(name) or getattr(operator, name))(left(n, m, ops), right(n, m, ops))


@pytest.mark.parametrize("seed", range(4))
def test_simplifying_keeps_values_and_bounds_hold(seed):
    rng = random.Random(seed)
    for _ in range(100):
        formula = random_formula(rng, 3)
        expr = as_expr(formula(N, M, {"min": etc.minimum, "max": etc.maximum}))
        low, high = bounds(expr)
        for n in range(10):
            for m in range(1, 6):
                expected = formula(n, m, {"min": min, "max": max})
                assert evaluate(expr, {N: n, M: m}) == expected, expr
                assert evaluate(from_terms(terms(expr)), {N: n, M: m}) == expected, expr
                assert low <= expected <= high, expr
                assert eval(str(expr), {"n": n, "m": m}) == expected, expr


def test_sizes_that_divide_exactly_compare_equal():
    assert etc.ceil_div(N * 32, 32) == N
    assert etc.ceil_div(96, 64) == 2


@pytest.mark.parametrize("branch", [lambda i: i == 0, lambda i: i < 3, lambda i: bool(i), lambda i: min(i, 3)])
def test_python_cannot_branch_on_a_coordinate(branch):
    with pytest.raises(etc.GraphError, match="cannot branch"):
        branch(Coord(0))


def test_a_divisor_that_may_be_zero_is_refused():
    with pytest.raises(etc.GraphError, match="divisor `n` may be zero"):
        M // N
