"""Draws along a ridge, where the weights of a GP cancel a change in a parameter of the mean.

They cancel it only in the linear model: twice a log rate's change is not twice the rate's. A draw
from far along the ridge would have a field that the data rule out, so before its dynamics are
solved, it is moved back along the ridge, which in the linear model hardly changes the field.
"""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...numerics.symmetric import eigh
from .problem import Gaussian


def shortened(shared: Gaussian, reach: Float[NDArray, "parameter"]) -> Gaussian:
    """The part of the parameters' spread that is owed to the weights, cut to `reach`.

    What would be left of it if the weights were known stays whole, and so does the law of the
    weights given the parameters.
    """
    count = len(reach)
    own = shared.root[:count] / reach[:, None]
    if count in (0, len(shared.mean)) or np.linalg.norm(own, 2) <= 1:
        return shared
    owed = own @ np.linalg.qr(shared.root[count:].T)[0]
    values, axes = eigh(owed @ owed.T)
    whole = own @ own.T
    excess = (axes * (values - 1).clip(0)) @ axes.T
    # In units of the whole spread, the excess is a share along each of some axes.
    white = np.linalg.cholesky(whole)
    shares, axes = eigh(np.linalg.solve(white, np.linalg.solve(white, excess).T))
    cut = (axes * (np.sqrt((1 - shares).clip(0)) - 1)) @ axes.T
    normals = np.linalg.solve(white, own)
    move = shared.root @ normals.T @ cut
    centre = np.linalg.solve(white, shared.mean[:count] / reach)
    return Gaussian(shared.mean + move @ centre, shared.root + move @ normals)
