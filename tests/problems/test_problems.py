import numpy as np
import pytest

from diffopt import problems

# The values at the standard starts, as published with the two sets.
SET_B = [
    24.2, 4.25, 5.41, 20, 6, 56, 1, -0.8, 4.75, 60.20797289, 0, 80, 20, 72.75, 24.25441596,
    5337.066429, 189.0225176, 25.73270345, 400, 20, -464816, 1225, 4.499205338, 68.81721793,
    2400.010526,
]  # fmt: skip
SET_A = [1e6, 7.485470861, 999, 19980, 19980, np.log(1001), 1998, 4745.25, 5992.25, 5992.25]


@pytest.mark.parametrize(
    ("found", "published"), [(problems.set_a(), SET_A), (problems.set_b(), SET_B)]
)
def test_values_at_the_start(found, published):
    values = [float(problem.fun(problem.x0)) for problem in found.values()]
    assert values == pytest.approx(published, rel=1e-9)


def test_a_value_below_a_local_optimum_is_a_miss():
    colville = problems.set_b()["Colville 1"]
    assert colville.is_solved(-32.34868)
    assert not colville.is_solved(-40)


def test_an_unknown_optimum_is_not_guessed():
    with pytest.raises(ValueError, match="no published optimum for n = 7"):
        problems.set_a(7)["Chained Mifflin 2"].error(0.0)
