from xml.etree import ElementTree

import jax.numpy as jnp

import diffopt
from diffopt.solvers import RAlgorithm

NAME = "<b>$k$ & co</b>"


def cells(shown):
    """The rows of its tables. The parser would take a name that is not escaped for a tag."""
    page = ElementTree.fromstring(shown._repr_html_())
    assert not list(page.iter("b"))
    return [[cell.text or "" for cell in row] for row in page.iter("tr")]


def test_a_result_is_a_table_that_says_whether_it_is_certified():
    result = diffopt.minimize(lambda p: jnp.abs(p[NAME] - 2), {NAME: 0.0}, RAlgorithm.classic())
    rows = dict(cells(result))
    assert NAME in rows["x"]
    assert "not tested" in rows["certified"]
    assert result.certified
    assert "certified: yes" in str(result)


def test_a_fit_has_a_row_for_each_parameter():
    fit = diffopt.least_squares(lambda p: p[NAME] - jnp.array([1.0, 3.0]), {NAME: 0.0})
    assert cells(fit)[-1] == [f"x[{NAME!r}]", "2", "1"]


def test_a_gradient_report_names_the_wrong_entry():
    report = diffopt.check_gradient(lambda p: p[NAME] ** 2, {NAME: 1.0}, lambda p: p)
    assert any(NAME in row[2] and row[-1] == "WRONG" for row in cells(report))
