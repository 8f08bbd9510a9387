"""One table serves single and double precision in turn, as when NumPyro's NUTS follows a fit."""

import jax
import pytest
from numpyro import handlers
from numpyro.infer import init_to_median
from numpyro.infer.util import log_density
from truths import model_file

import megpode_ppl as mp

STUDIES = {
    "theophylline": mp.theophylline,
    "nonparametric": lambda: mp.read_data(mp.simulate_study("lv", subjects=3, samples=5).table),
}


@pytest.mark.parametrize(("name", "order"), [*zip(STUDIES, [(1, 0), (0, 1)], strict=True)])
def test_code_traced_in_one_precision_leaves_the_other_alone(name, order):
    model, data = model_file(name)["model"], STUDIES[name]()
    started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_median)
    kept = []
    for double in order:
        with jax.enable_x64(bool(double)):
            # JAX remembers how it converted a NumPy array for as long as traced code holds it.
            kept.append(jax.make_jaxpr(lambda: log_density(started, (data,), {}, {})[0])())
        floats = {str(each.dtype) for each in kept[-1].consts} & {"float32", "float64"}
        assert floats == {"float64" if double else "float32"}
