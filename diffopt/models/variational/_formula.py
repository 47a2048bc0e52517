"""Tamasyan's formula (47) for the gradient of the integral, in NumPy, without autodiff.

For order n, with F_k the partial derivative of F by the derivative k of x,

    Q(t) = F_n(t) + sum over k < n of the integral from t to T of
           (s - t)^(n - k - 1) / (n - k - 1)! F_k(s) ds.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Legendre, legendre

Partials = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From times and the path there, indexed [time, derivative, component], to F_k in that layout."""


def gradient_expansion(
    partials: Partials, initial: np.ndarray, expansion: np.ndarray, interval: np.ndarray
) -> np.ndarray:
    """Q in the orthonormal Legendre basis of the interval, in which `expansion` gives z.

    `initial` holds x and its lower derivatives at the left end; both have a column a component.
    """
    (first, last), order, terms = interval, len(initial), len(expansion)
    norms = np.sqrt((2 * np.arange(terms) + 1) / (last - first))
    components = []
    for values, column in zip(initial.T, expansion.T, strict=True):
        derivatives = [Legendre(norms * column, domain=interval)]
        for value in values[::-1]:
            integral = derivatives[0].integ()
            derivatives.insert(0, integral - integral(first) + value)
        components.append(derivatives)

    def along_path(times: np.ndarray) -> np.ndarray:
        path = np.array([[derivative(times) for derivative in each] for each in components])
        return partials(times, path.T)

    nodes, weights = legendre.leggauss(2 * (terms + order))

    def gradient_at(t: float) -> np.ndarray:
        half = (last - t) / 2
        later = t + half * (nodes + 1)
        slopes = along_path(np.r_[t, later])
        total = slopes[0, order]
        for power in range(order):
            kernel = (later - t) ** power / math.factorial(power)
            total = total + half * (weights * kernel) @ slopes[1:, order - 1 - power]
        return total

    half = (last - first) / 2
    gradient = np.array([gradient_at(t) for t in first + half * (nodes + 1)])
    return (half * weights[:, None] * norms * legendre.legvander(nodes, terms - 1)).T @ gradient
