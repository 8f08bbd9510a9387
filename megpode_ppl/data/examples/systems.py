"""The paper's benchmark systems. It gives their equations; the parameter values are ours.

A field maps states [subject, state] and effects [subject, effect] to rates [subject, state].
Effects are standard normal, and any covariates follow them as further columns.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from ..population import Floats


class System(NamedTuple):
    states: tuple[str, ...]
    field: Callable[[Floats, Floats], Floats]
    effects: int
    start: tuple[float, ...]
    start_sd: tuple[float, ...]
    horizon: float
    covariates: tuple[str, ...] = ()


def _oscillator(state: Floats, effects: Floats) -> Floats:
    typical, sd = np.array([0.1, 1.0, 1.0, 0.1]), np.array([0.03, 0.1, 0.1, 0.03])
    signs = np.array([-1, 1, -1, -1])
    matrix = (signs * (typical + sd * effects)).reshape(-1, 2, 2)
    return np.einsum("sij,sj->si", matrix, state)


def _predation(state: Floats, log_factors: Floats) -> Floats:
    """Lotka-Volterra, with the two interaction rates scaled by exp(log_factors)."""
    interaction = np.array([-1.1, 1.0]) * np.exp(log_factors)
    return state * (np.array([1.0, -1.0]) + interaction * state[:, ::-1])


def _predation_with_effects(state: Floats, effects: Floats) -> Floats:
    return _predation(state, 0.15 * effects)


def _predation_with_covariates(state: Floats, effects: Floats) -> Floats:
    slopes = np.array([[0.20, -0.10], [-0.12, 0.18], [0.06, 0.12]])
    return _predation(state, effects[:, 2:] @ slopes + 0.03 * effects[:, :2])


def _van_der_pol(state: Floats, effects: Floats) -> Floats:
    position, velocity = state.T
    damping = (1 + 0.2 * effects[:, 0]) * (position**2 - 1)
    return np.column_stack([velocity, -position - damping * velocity])


def _neuron(state: Floats, effects: Floats) -> Floats:
    """FitzHugh-Nagumo."""
    voltage, recovery = state.T
    inhibition, excitation = (1 + 0.1 * effects).T
    fast = voltage - voltage**3 / 3 + 0.7 - inhibition * recovery
    slow = 0.7 + excitation * voltage - 0.8 * recovery
    return np.column_stack([2 * fast, slow / 2])


def _absorption(state: Floats, effects: Floats) -> Floats:
    parameters = np.array([1.0, 0.25, 1.5]) * np.exp(np.array([0.25, 0.25, 0.15]) * effects)
    absorption, elimination, volume = parameters.T
    absorbed = absorption * state[:, 0]
    return np.column_stack([-absorbed, absorbed / volume - elimination * state[:, 1]])


def _epidemic(state: Floats, effects: Floats) -> Floats:
    contact, recovery = (np.array([1.2, 0.3]) * np.exp(0.15 * effects)).T
    susceptible, infected, _ = state.T
    flows = np.column_stack([contact * susceptible / state.sum(axis=1), recovery])
    return infected[:, None] * flows @ np.array([[-1, 1, 0], [0, -1, 1]])


class _Residual(NamedTuple):
    """A bounded draw from an RBF process in two states, by its Nystrom features on a 4 x 4 grid."""

    low: tuple[float, float]
    high: tuple[float, float]
    lengthscale: tuple[float, float]
    middle: tuple[float, float]
    reach: tuple[float, float]

    def __call__(self, state: Floats, weights: Floats) -> Floats:
        grid = np.array(list(product(*np.linspace(self.low, self.high, 4).T)))
        gram = _bumps(grid, grid, self.lengthscale) + 1e-6 * np.eye(len(grid))
        features = np.linalg.solve(np.linalg.cholesky(gram), _bumps(grid, state, self.lengthscale))
        draw = (weights.reshape(-1, 2, len(grid)) * features.T[:, None]).sum(axis=-1)
        return _bumps(state, np.array([self.middle]), self.reach) * np.tanh(draw)


def _bumps(rows: Floats, columns: Floats, scale: tuple[float, float]) -> Floats:
    return np.exp(-np.square((rows[:, None] - columns) / scale).sum(axis=-1) / 2)


_AROUND_ORBIT = _Residual((0.2, 0.2), (2.2, 1.8), (0.8, 0.7), (1.0, 0.9), (0.85, 0.65))
_AROUND_SPIKE = _Residual((-2.0, -0.5), (2.0, 2.0), (1.3, 0.9), (0.0, 0.8), (2.0, 1.5))
_SHARED_WEIGHTS = np.sqrt(2) * np.cos(np.arange(32.0) ** 2)  # fixed, irregular, of unit variance


def _predation_with_residuals(state: Floats, effects: Floats) -> Floats:
    return _predation(state, np.zeros(2)) + 0.12 * _AROUND_ORBIT(state, effects)


def _neuron_with_residuals(state: Floats, effects: Floats) -> Floats:
    shared = _neuron(state, np.zeros((1, 2))) + 0.35 * _AROUND_SPIKE(state, _SHARED_WEIGHTS)
    return shared + 0.05 * _AROUND_SPIKE(state, effects)


_LV = System(("prey", "predator"), _predation_with_effects, 2, (1.7, 0.7), (0.12, 0.06), 8.0)
_FHN = System(("v", "w"), _neuron, 2, (-1.0, 1.0), (0.15, 0.1), 10.0)
SYSTEMS = {
    "linear": System(("x1", "x2"), _oscillator, 4, (1.5, 0.0), (0.15, 0.15), 8.0),
    "lv": _LV,
    "vdp": System(("x1", "x2"), _van_der_pol, 1, (1.5, 0.0), (0.2, 0.2), 8.0),
    "fhn": _FHN,
    "pk": System(("gut", "plasma"), _absorption, 3, (3.0, 0.0), (0.0, 0.0), 6.0),
    "sir": System(("S", "I", "R"), _epidemic, 2, (2.85, 0.15, 0.0), (0.05, 0.03, 0.0), 8.0),
    "lv_gp": _LV._replace(field=_predation_with_residuals, effects=32),
    "lv_covariates": _LV._replace(field=_predation_with_covariates, covariates=("c1", "c2", "c3")),
    "fhn_misspecified": _FHN._replace(field=_neuron_with_residuals, effects=32),
}
