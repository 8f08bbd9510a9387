"""A route's functions give each dose of each subject its own value, or are refused by name."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

import megpode_ppl as mp

FORMS, SIZE = np.array([1.0, 0.5, 0.25]), np.array([1.0, 2.0, 4.0])
COURSE = pd.DataFrame(
    {"time": [0, 1, 2, 3], "amt": [8, None, 8, None], "y": [None, 2, None, 1], "form": [0, 0, 2, 2]}
)
TABLE = pd.concat(
    COURSE.assign(id=n, size=size, sex=sex) for n, size, sex in zip("abc", SIZE, "fmf", strict=True)
)


def amounts_entering(share):
    """By subject and dose, with all subjects in one run of the model, as under NumPyro's NUTS."""
    data = mp.read_data(TABLE, outputs="y", inputs="form", covariates=["size", "sex"])

    def model():
        field = mp.hierarchical_field("f", data, mean=lambda x, p: -x, shared=None, local=None)
        path = mp.iwp_trajectory("x", data, doses=mp.Route("y", bioavailability=share(data)))
        mp.observe("y", mp.collocation("ode", path, field), data)

    law = handlers.trace(handlers.seed(model, 0)).get_trace()["y"]["fn"]
    schedules, found = law.gridded.record.schedule, []
    for row, params in enumerate(law.coefficients.params):
        jump = law.system.forcing(type(schedules)(*(part[row] for part in schedules)), params).jump
        found.append((jump * law.path.space.unit)[jump > 0])
    return np.array(found)


def test_a_table_of_values_is_not_mistaken_for_one_value_per_subject():
    def share(data):
        size, male = mp.covariate("size", data), mp.covariate("sex", data) == "m"
        return lambda p: jnp.where(male, 3, size) * jnp.asarray(FORMS)[p.form.astype(int)] + p.t

    truth = 8 * (np.outer([1, 3, 4], FORMS[[0, 2]]) + np.array([0, 2]))
    np.testing.assert_allclose(amounts_entering(share), truth, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: p.FED, r"p\.FED, but p holds only t, form.*inputs="),
        (lambda p: jnp.ones(2) * p.form, r"bioavailability of doses into 'y' has shape \(2,\)"),
        (lambda p: (jnp.outer(FORMS[:2], SIZE) * p.form)[0], "with the subjects first"),
    ],
)
def test_a_function_that_cannot_give_a_value_is_refused(function, message):
    with pytest.raises(mp.ModelError, match=message):
        amounts_entering(lambda data: function)


def test_an_unknown_convention_is_refused():
    with pytest.raises(mp.ModelError, match="or \"duration\", not 'length'"):
        mp.Route("y", bioavailability_scales="length")
