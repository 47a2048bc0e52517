"""Ipopt from CasADi's wheel, on JAX functions with their exact first and second derivatives."""

import types

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from diffopt._tracing.steady import steady

_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes"},
}


class _Function(casadi.Callback):
    """A JAX function of vectors, as CasADi calls it."""

    def __init__(self, function, sizes, jacobian=None):
        super().__init__()
        self.function, self.sizes, self.derivative = jax.jit(function), sizes, jacobian
        self.construct("function", {})

    def get_n_in(self):
        return len(self.sizes)

    def get_sparsity_in(self, index):
        return casadi.Sparsity.dense(self.sizes[index])

    def get_sparsity_out(self, index):
        return casadi.Sparsity.dense(
            *jax.eval_shape(self.function, *map(np.ones, self.sizes)).shape
        )

    def eval(self, vectors):
        return [np.asarray(self.function(*(np.ravel(vector) for vector in vectors)))]

    def has_jacobian(self):
        return self.derivative is not None

    def get_jacobian(self, name, inputs, outputs, options):
        x, values = casadi.MX.sym("x", self.sizes[0]), casadi.MX.sym("values", self.size1_out(0))
        return casadi.Function(name, [x, values], [self.derivative(x)], inputs, outputs)


def with_ipopt(case):
    """For a case of `hock_schittkowski`. The solve returns x, success and nfev."""
    size, parts = case.x0.size, [f or (lambda x: x[:0]) for f in (case.fun, case.ineq, case.eq)]
    values = steady(lambda x: jnp.hstack([part(x) for part in parts]))
    _, below, equal = (jax.eval_shape(part, case.x0).size for part in parts)
    first = _Function(values, [size], _Function(jax.jacfwd(values), [size]))
    second = _Function(
        jax.hessian(lambda x, weights: weights @ values(x)), [size, 1 + below + equal]
    )
    symbols = [casadi.MX.sym("symbol", rows) for rows in (size, 0, 1, below + equal)]
    x, weights = symbols[0], casadi.vertcat(*symbols[2:])
    hessian = casadi.Function("hessian", symbols, [casadi.triu(second(x, weights))])
    objective, rows = casadi.vertsplit(first(x), [0, 1, 1 + below + equal])
    problem = {"x": x, "f": objective, "g": rows}
    solver = casadi.nlpsol("solver", "ipopt", problem, _QUIET | {"hess_lag": hessian})
    lower, upper = case.bounds or (-np.inf, np.inf)

    def solve(_callbacks_must_live=(first, second)):
        lowest = np.r_[np.full(below, -np.inf), np.zeros(equal)]
        x = np.ravel(solver(x0=case.x0, lbx=lower, ubx=upper, lbg=lowest, ubg=0)["x"])
        stats = solver.stats()
        return types.SimpleNamespace(x=x, success=stats["success"], nfev=stats["n_call_nlp_f"])

    return solve
