"""Reduced constraints admit exactly the paths that the user's rows admit."""

import numpy as np
import pytest

from nlmacro.simulation.conditional.reduction import Contradiction, Row, reduce_rows

SHAPE = (4, 2)


def holds(weights, lower, upper, paths):
    values = np.tensordot(paths, np.asarray(weights), ((1, 2), (1, 2)))
    return ((values >= np.array(lower) - 1e-9) & (values <= np.array(upper) + 1e-9)).all(axis=1)


@pytest.mark.parametrize("seed", range(25))
def test_random_rows_keep_their_meaning(seed):
    rng = np.random.default_rng(seed)
    inside, rows = rng.standard_normal(SHAPE), []
    while len(rows) < 7:
        weights = rng.integers(-2, 3, SHAPE) * (rng.random(SHAPE) < 0.3) * 1.0
        below, above = rng.choice([0.5, 3, np.inf], 2) if len(rows) % 2 else (0, 0)
        if weights.any() and min(below, above) < np.inf:
            rows.append(
                Row(weights, np.sum(weights * inside) - below, np.sum(weights * inside) + above)
            )
    repeated = rows[0].lower - 2 * rows[2].lower
    rows.append(Row(rows[0].weights - 2 * rows[2].weights, repeated, repeated))
    reduced = reduce_rows(rows)

    fixed = np.array([row.weights.ravel() for row in rows if row.lower == row.upper])
    moves = rng.standard_normal((2000, inside.size))
    moves[:1500] -= moves[:1500] @ np.linalg.pinv(fixed) @ fixed
    paths = inside + 0.5 * moves.reshape(-1, *SHAPE)
    expected = holds(*list(zip(*rows, strict=True))[:3], paths)
    assert 0 < expected.sum() < len(paths)
    np.testing.assert_array_equal(
        holds(reduced.weights, reduced.lower, reduced.upper, paths), expected
    )
    for step, due in enumerate(reduced.due):
        due = due[due >= 0]
        assert not reduced.weights[due, step + 1 :].any()
        own = reduced.weights[due[(reduced.lower == reduced.upper)[due]], step]
        assert not len(own) or np.linalg.matrix_rank(own) == len(own)


def row(first, second, lower, upper, sd=0.0):
    return Row(np.array([[first, second]], float), lower, upper, sd)


@pytest.mark.parametrize(
    ("rows", "involved"),
    [
        ([row(1, 0, 1, 1), row(0, 1, 2, 2), row(1, 1, 4, 4)], [0, 1, 2]),
        ([row(0, 1, 0, 9), row(1, 0, 1, 1), row(-2, 0, 0, 9)], [1, 2]),
        ([row(1, 1, 0, 1), row(2, 2, 3, 4)], [0, 1]),
        ([row(1, 0, 0, 1), row(0, 1e-9, 0, 1), row(1, 1e-9, 3, 4)], [0, 1, 2]),
        ([row(1, 0, 1, 1, sd=0.1), row(1, 0, 0, 9)], [0, 1]),
    ],
)
def test_contradictions_name_their_rows(rows, involved):
    with pytest.raises(Contradiction) as caught:
        reduce_rows(rows)
    assert list(caught.value.rows) == involved


def test_intervals_that_touch_become_a_fixed_value():
    reduced = reduce_rows([row(1, 1, 0, 1), row(2, 2, 2, 4), row(0, 1, 0, 9)])
    assert sorted(reduced.lower == reduced.upper) == [False, True]
    assert not reduced.dependent
