import jax
import numpy as np
import pytest
from scipy import optimize

import diffopt
from benchmarks.regular import matrix_with_defect
from diffopt.models import regular
from diffopt.models.regular import _analytic
from diffopt.models.regular._least_moduli import polish, residual_of
from diffopt.solvers import RAlgorithm

ROWS, COLUMNS = np.array([1.0, 0, 2]), np.array([1.0, 0, 1, 0, 1])
ONE_DEFECT = np.array([[2, 1, 2, 1, 2], [1, 0, 2, 0, 1], [3, 2, 3, 2, 3]])
THREE_DEFECTS = np.array([[2, 1, 2, 2, 2], [1, 0, 2, 0, 1], [3, 3, 3, 2, 3]])
# For each p: the optimum and the errors of the rows and the columns, with one defect and three.
TABLE_5_1 = {
    1.00: (1.00000, 0.00000, 0.00000, 3.00000, 0.00000, 0.00000),
    1.05: (1.00000, 0.00000, 0.00000, 2.84709, 0.00000, 0.00000),
    1.06: (1.00000, 0.00000, 0.00001, 2.81912, 0.00001, 0.00001),
    1.08: (0.99999, 0.00004, 0.00016, 2.76550, 0.00011, 0.00021),
    1.10: (0.99991, 0.00021, 0.00089, 2.71461, 0.00063, 0.00118),
    1.20: (0.99472, 0.00693, 0.02762, 2.48527, 0.01968, 0.03653),
    1.40: (0.94620, 0.04579, 0.13764, 2.09220, 0.09757, 0.18108),
    1.60: (0.87096, 0.09568, 0.21940, 1.79311, 0.15558, 0.28875),
    1.80: (0.79586, 0.14130, 0.27027, 1.57515, 0.19226, 0.35681),
    2.00: (0.73030, 0.17854, 0.30334, 1.41421, 0.21651, 0.40182),
}


def noisy(seed, shape=(23, 31), noise=2.0):
    random = np.random.default_rng(seed)
    ideal = np.add.outer(*(random.uniform(0, 99, length) for length in shape))
    return ideal + random.normal(0, noise, shape) + 40 * (random.random(shape) < 0.05)


def linear_program(matrix):
    """The primal problem (5.12), with a variable for each sign of each residual."""
    rows, columns = np.nonzero(~np.isnan(matrix))
    height, width = matrix.shape
    slack = np.eye(len(rows))
    return optimize.linprog(
        np.repeat([0, 1], [height + width, 2 * len(rows)]),
        A_eq=np.hstack([np.eye(height)[rows], np.eye(width)[columns], slack, -slack]),
        b_eq=matrix[rows, columns],
        bounds=[(None, None)] * (height + width) + [(0, None)] * (2 * len(rows)),
    ).fun


@pytest.mark.parametrize("solver", [None, RAlgorithm()], ids=["default", "r-algorithm"])
@pytest.mark.parametrize("p", TABLE_5_1)
def test_table_5_1(p, solver):
    row = []
    for matrix in (ONE_DEFECT, THREE_DEFECTS):
        found = regular.fit(matrix, p, solver=solver)
        assert found.success
        row += [found.fun, *map(np.linalg.norm, (found.rows - ROWS, found.columns - COLUMNS))]
    assert row == pytest.approx(TABLE_5_1[p], abs=6e-6)


@pytest.mark.parametrize("kind", ["whole", "tenths", "real", "holes"])
@pytest.mark.parametrize("seed", range(6))
def test_least_moduli_equal_the_linear_program(kind, seed):
    matrix = noisy(seed, noise=[0.4, 2, 20][seed % 3])
    matrix = matrix if kind == "real" else matrix.round(int(kind == "tenths"))
    if kind == "holes":
        matrix[np.random.default_rng(seed).random(matrix.shape) < 0.6] = np.nan
    found = regular.fit(matrix)
    assert found.success
    assert found.fun == pytest.approx(linear_program(matrix), abs=1e-6)
    assert np.nansum(np.abs(matrix - found.ideal)) == pytest.approx(found.fun)
    assert np.nansum(found.rows) == pytest.approx(np.nansum(found.columns))


def test_ties_on_which_medians_stall():
    matrix = np.kron(np.array([[0.0, 1], [1, 0]]), np.ones((3, 3)))
    matrix[:3, :3] += np.eye(3)
    for candidate in (matrix, *(noisy(seed).round() for seed in range(4))):
        stalled = np.abs(residual_of(candidate, polish(candidate, np.zeros(sum(candidate.shape)))))
        if stalled.sum() > linear_program(candidate) + 0.5:
            assert regular.fit(candidate).fun < stalled.sum() - 0.5
            return
    pytest.fail("no case made the medians stall")


@pytest.mark.parametrize("p", [1, 1.001, 1.3, 2])
def test_the_r_algorithm_agrees_with_the_default(p):
    matrix = noisy(1, (6, 8))
    matrix[2, 3] = np.nan
    expected = regular.fit(matrix, p, solver=RAlgorithm()).fun
    assert regular.fit(matrix, p).fun == pytest.approx(expected, rel=1e-9)


def test_the_closed_form_is_the_least_squares_solution_of_least_norm():
    matrix = noisy(2, (4, 7))
    design = np.hstack([np.repeat(np.eye(4), 7, axis=0), np.tile(np.eye(7), (4, 1))])
    found = regular.fit(matrix, 2)
    expected = np.linalg.lstsq(design, matrix.ravel())[0]
    np.testing.assert_allclose(np.concatenate([found.rows, found.columns]), expected)


def test_the_defect_map_of_table_5_5_is_the_block_alone():
    matrix, ideal = matrix_with_defect(400, 600)
    found = regular.fit(matrix)
    np.testing.assert_allclose(found.defect_map, matrix - ideal, atol=1e-10)
    assert np.count_nonzero(found.defect_map > 1e-9) == 21 * 21


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize(("scale", "offset"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_units_do_not_matter(p, scale, offset):
    matrix = noisy(3)
    found = regular.fit(matrix * scale + offset, p)
    assert found.success
    assert found.fun / scale == pytest.approx(regular.fit(matrix, p).fun, rel=1e-6)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("matrix", [[[3]], [[1, 5, 2]], [[1], [4]], np.zeros((3, 3))])
def test_matrices_that_are_regular_by_their_shape(matrix, p):
    np.testing.assert_allclose(regular.fit(matrix, p).ideal, matrix, atol=1e-12)


def test_a_row_that_is_all_masked_has_no_value():
    matrix = np.ma.masked_array(ONE_DEFECT, np.outer([1, 0, 0], np.ones(5)))
    assert np.isnan(regular.fit(matrix).rows).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("matrix", "p", "error", "cause"),
    [
        (ONE_DEFECT, 0.5, ValueError, "from 1 to 2"),
        (ONE_DEFECT, np.nan, ValueError, "from 1 to 2"),
        (ONE_DEFECT, "1", TypeError, "number"),
        ([1, 2], 1, ValueError, "rows and columns"),
        ([[1, np.inf]], 1, ValueError, r"\[0, 1\] is infinite"),
        ([[np.nan]], 1, ValueError, "every entry"),
        ([[1j]], 1, TypeError, "real"),
    ],
)
def test_bad_input_is_named(matrix, p, error, cause):
    with pytest.raises(error, match=cause):
        regular.fit(matrix, p)


@pytest.mark.parametrize("p", [1, 1.2, 1.7, 2])
@pytest.mark.parametrize("shift", [0, 0.3], ids=["on kinks", "smooth"])
def test_autodiff_gives_the_subgradient_5_10(p, shift):
    point = (ROWS + shift * np.arange(1, 4), COLUMNS)
    automatic = jax.grad(regular.objective)(point, THREE_DEFECTS, p)
    by_hand = regular.gradient(point, THREE_DEFECTS, p)
    np.testing.assert_allclose(np.concatenate(automatic), np.concatenate(by_hand), atol=1e-12)


@pytest.mark.parametrize("q", [1, 2])
def test_autodiff_gives_the_subgradients_5_25_to_5_28(q):
    matrix, point = noisy(4, (3, 5)), (ROWS + 0.3, COLUMNS)

    def penalised(x):
        return regular.objective(x, matrix, q) ** q + abs(regular.imbalance(x)) ** q

    fit = (
        regular.gradient(point, matrix, 1) if q == 1 else _analytic.squares_gradient(point, matrix)
    )
    by_hand = np.concatenate(fit) + np.concatenate(_analytic.penalty_subgradient(point, q))
    np.testing.assert_allclose(np.concatenate(jax.grad(penalised)(point)), by_hand)
    assert diffopt.check_gradient(penalised, point).ok


def test_misprint_the_shifts_after_lemma_5_2_have_the_wrong_sign():
    rows, columns = np.array([0.0, -1, 1]), np.array([2.0, 1, 2, 1, 2])
    found = regular.fit(np.add.outer(rows, columns))
    np.testing.assert_allclose(found.rows, rows + 1)  # printed: t = -1
    assert regular.imbalance((rows - 1, columns + 1)) != 0


def test_detect_finds_a_block_among_profiles_that_do_not_repeat():
    random = np.random.default_rng(5)
    image = np.add.outer(random.random(90), random.random(120)) + random.normal(0, 0.03, (90, 120))
    assert not regular.detect(image).defects
    image[20:30, 50:65] += 0.3
    (defect,) = regular.detect(image).defects
    assert defect.box == pytest.approx((20, 50, 30, 65), abs=2)
