"""What has been compiled once serves other draws, other errors and nearly the same table."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from infer.engine.test_cache import compilations, folder  # noqa: F401
from numpy.testing import assert_allclose
from scipy import stats
from truths import Decay, decay_model, fit

import megpode_ppl as mp
from megpode_ppl.infer.engine.draws import BLOCK, blockwise, dealt
from megpode_ppl.numerics.likelihood import Noise, tails_of


@given(st.integers(1, 100), st.integers(1, 20))
def test_blocks_have_one_size_and_one_component_and_give_each_draw_back(count, components):
    blocks, values = dealt(count, components), np.arange(2.0 * count).reshape(2, count)
    assert all(len(block) == BLOCK and np.ptp(block % components) == 0 for block in blocks)
    joined = blockwise(lambda block, own: {"sum": own + block}, blocks, values)
    assert_allclose(joined["sum"], values + np.arange(count))


@pytest.mark.parametrize(("df", "law"), [(np.inf, stats.norm()), (4.0, stats.t(4))])
def test_tails_given_as_numbers_are_those_of_the_law(df, law, x64):
    u, noise = np.array([0, 1e-6, -0.7, 5, 1e6]), Noise(1, 0, 0, df=np.nan, given=tails_of(df))
    assert_allclose(noise.unit_log_pdf(u), law.logpdf(u), rtol=1e-13)


@pytest.mark.slow
def test_a_later_process_compiles_nothing_for_a_subject_fewer_or_heavier_tails(
    compilations,  # noqa: F811
    tmp_path,
):
    def answer(table, error):
        jax.clear_caches()
        compilations.clear()
        fitted = fit(mp.read_data(table), partial(decay_model, error=error))
        fitted.summary(), fitted.predict([1, 6], draws=300), fitted.save(tmp_path / "fit.nc")
        return fitted, len(compilations)

    table = Decay().table
    table.loc[20, "y"] += 1.5
    normal, first = answer(table, "additive")
    assert first > 5 and answer(table[table.id != "s0"], "additive")[1] == 0
    robust, more = answer(table, "student_t")
    assert more == 0 and robust.log_likelihood > normal.log_likelihood + 5
    jax.clear_caches()
    loaded = mp.load(tmp_path / "fit.nc", robust.model)
    assert np.isfinite(loaded.predict([2, 5])["mean"]).all() and not compilations
