"""Convex problems in many spellings, against the minima that CVXPY finds with Clarabel."""

import jax
import numpy as np
import pytest

from benchmarks import spellings
from diffopt import minimize

pytestmark = pytest.mark.usefixtures("as_a_user")

# By `spellings.with_cvxpy`, with tolerances of 1e-11.
MINIMA = {
    "control by scan": 6.0145322032,
    "control over 300 steps": 6.9445822955,
    "quantile by where": 311.28265346,
    "quantile by an indicator": 0.63554852659,
    "huber by where": 509.6466719,
    "narrow huber by optax": 6.0484492306,
    "worst tenth by sort": 0.0044024690696,
    "worst tenth by top k": 0.0044024690696,
    "deblurring by convolve2d": 6.1172326895,
    "deblurring by fft": 7.3401883437,
    "complex minimax filter": 0.026181890434,
    "graph with edges in args": 370.81115513,
    "norm in an l1 ball": -2.0852257498,
    "hybrid car": 3932.4361395,
    "dead zone by clamp": 207.28343199,
    "norm times itself": 1,
    "tariff by nested where": 102.89081144,
    "stock by cumsum": 2547.6592458,
    "sparse logistic by softplus": 163.2022471,
    "softmax regression by logsumexp": 265.90245636,
    "multiclass hinge by vmap": 200,
    "squared hinge by relu": 140.95944622,
    "greatest entropy by entr": -5.2318331742,
    "poisson counts by xlogy": 153.81804255,
    "portfolio by einsum": -0.0693791897,
    "drawdown by cummax": 0.00966323544,
    "sorted l1 by sort": 1278.9864869,
    "transport by segment sum": 148.95957228,
    "heat sources by solve": 1.5837634648,
    "depots by fori loop": 47.753043624,
    "trend by interp": 2.6648776924,
    "basis pursuit by bcoo": 11.687579269,
    "peak load by reduce window": 9.6167279631,
    "fit in a p norm": 67.297879937,
}


@pytest.mark.parametrize("name", spellings.CASES)
def test_in_float64(name):
    fun, x0, _, options = spellings.stated(name)
    result = minimize(fun, x0, **options)
    assert (result.certified, result.solver) == (True, "InteriorPoint()")
    assert result.fun == pytest.approx(MINIMA[name], rel=1e-7)
    assert result.nit < 60


@pytest.mark.filterwarnings("ignore:float64 input is rounded")
@pytest.mark.parametrize("name", spellings.CASES)
def test_in_float32_under_jit(name):
    with jax.enable_x64(False):
        fun, x0, _, options = spellings.stated(name)
        result = jax.jit(lambda x0: minimize(fun, x0, **options))(x0.astype(np.float32))
        assert result.certified
        assert result.x.dtype == result.fun.dtype == np.float32
        assert result.fun == pytest.approx(MINIMA[name], rel=3e-6)


def test_a_batch_of_control_problems_of_which_some_are_infeasible():
    starts = np.random.default_rng(0).uniform(-0.4, 0.4, (8, 4))
    starts[::4, 2] = 3  # no push brings that speed down to 1 in a step

    def solve(start):
        fun, x0, _, options = spellings.control(start)
        return minimize(fun, x0, **options)

    results = jax.vmap(solve)(starts)
    for index, start in enumerate(starts):
        alone, member = solve(start), results[index]
        assert str(member.status) == ("converged" if index % 4 else "infeasible")
        assert (member.status, member.certified) == (alone.status, alone.certified)
        assert member.nit < 60
        assert member.violation == pytest.approx(float(alone.violation), abs=1e-8)
        assert not member.success or member.fun == pytest.approx(float(alone.fun), rel=1e-10)
    assert len(set(results.nit.tolist())) > 1
