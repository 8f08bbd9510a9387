import numpy as np
import pytest
from numpy.testing import assert_allclose

from megpode_ppl.numerics.symmetric import eigh


@pytest.mark.parametrize("shape", [(5, 5), (3, 4, 4)])
def test_eigenvectors_are_found_when_lapacks_quick_way_fails(shape, monkeypatch):
    def fail(_):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    monkeypatch.setattr(np.linalg, "eigh", fail)
    half = np.random.default_rng(0).standard_normal(shape)
    values, vectors = eigh(half + half.mT)
    assert_allclose(vectors * values[..., None, :] @ vectors.mT, half + half.mT, atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        eigh(np.nan * half)
