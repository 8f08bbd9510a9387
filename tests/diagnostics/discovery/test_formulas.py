"""Terms and laws are found from draws of functions that are known."""

import ast

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from megpode_ppl.diagnostics.discovery.laws import LAWS, best_law
from megpode_ppl.diagnostics.discovery.terms import Term, identifiers, monomials, shorten

LEVELS = np.geomspace(0.2, 9, 40)


def about(values, points, rng, share=0.02):
    """Draws with smooth errors, about a mean that has one such error itself."""
    waves = np.cos(points.reshape(len(points), -1) @ rng.normal(0, 0.5, (points[0].size, 12)) + 1)
    errors = share * np.abs(values).mean() * rng.standard_normal((401, 12)) @ waves.T / 2.5
    return values + errors[0] + errors[1:]


@given(st.integers(0, 999), st.sets(st.integers(0, 9), min_size=1, max_size=3))
def test_exactly_the_true_monomials_are_kept(seed, true):
    rng = np.random.default_rng(seed)
    library = monomials(points := rng.uniform(-2, 2, (150, 2)))
    weights = rng.choice([-1, 1], len(true)) * rng.uniform(0.5, 2, len(true))
    values = weights @ [library[k].values(points) for k in sorted(true)]
    found = shorten(library, points, draws := about(values, points, rng, 0.01), *[draws] * 3)
    assert found.terms == [library[k] for k in sorted(true)] and found.holds
    np.testing.assert_allclose(found.typical.mean(0), weights, atol=0.12)
    assert (found.probability > 0.9).all() and found.unexplained < 0.05


def test_a_field_that_no_polynomial_fits_is_declined():
    rng = np.random.default_rng(0)
    points = rng.uniform(-2, 2, (150, 2))
    draws = about(np.sin(4 * points[:, 0]), points, rng)
    found = shorten(monomials(points), points, *[draws] * 4)
    assert not found.holds and found.unexplained > 0.5


def test_a_field_that_may_be_anything_is_declined_and_not_called_zero():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 2, (150, 2))
    draws = rng.lognormal(0, 1.5, (400, 1)) * points[:, 0]
    assert not shorten(monomials(points), points, *[draws] * 4).holds
    declared = shorten(monomials(points), points, np.tile(points[:, 0], (400, 1)), *[draws] * 3)
    assert declared.terms == [Term((0,))] and declared.holds


@pytest.mark.parametrize(
    ("name", "values", "numbers"),
    [
        ("linear", 0 * LEVELS + 2, {"scale": 2}),
        ("power", 2 * LEVELS**0.6, {"n": 0.6}),
        ("Michaelis-Menten", 5 / (2 + LEVELS), {"K": 2, "scale": 5}),
        ("Michaelis-Menten", 5 * LEVELS / (2 + LEVELS) - 2, {"K": 2, "baseline": -2}),
        ("Hill", LEVELS**3 / (8 + LEVELS**3), {"K": 2, "n": 3}),
        ("logistic", LEVELS * (1 - LEVELS / 10), {"K": 10}),
        ("logistic", 1 - LEVELS / 10, {"K": 10}),
        ("Gompertz", LEVELS * np.log(10 / LEVELS), {"K": 10}),
    ],
)
def test_a_law_is_named(name, values, numbers):
    match, probability = best_law(LEVELS, about(values, LEVELS, np.random.default_rng(1), 0.005))
    assert match.law.name == name and probability > 0.7
    assert {key: match.numbers[key][0] for key in numbers} == pytest.approx(numbers, rel=0.1)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.text)
def test_a_terms_text_gives_its_values(law):
    term, points = Term((1, 1, 0), law, 0, (2.5, 1.5)), np.c_[LEVELS, LEVELS[::-1]]
    written = eval(term.text(["a", "b"]), {"a": LEVELS, "b": LEVELS[::-1], "log": np.log})
    np.testing.assert_allclose(written, term.values(points))


@given(st.lists(st.text() | st.sampled_from(["x1", "x2", "log", "for", "None"]), unique=True))
def test_any_names_become_distinct_variables(names):
    found = identifiers(names)
    assert len(set(found)) == len(names) and "log" not in found
    assert all(ast.parse(name, mode="eval").body.id == name for name in found)
