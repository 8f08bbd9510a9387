"""The filter and smoother of `numerics.kalman` and their adjoints, for chains of any size.

Arrays have a leading subject axis, and a subject uses only its first `counts` nodes. Rows are taken
one at a time, so nothing is inverted.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .kernel import kernel, summing_kernel


class Chains(NamedTuple):
    transition: Float[NDArray, "subject node state state"]
    offset: Float[NDArray, "subject node state column"]
    noise_root: Float[NDArray, "subject node state state"]
    design: Float[NDArray, "subject node row state"]
    target: Float[NDArray, "subject node row column"]

    def at(self, weights: Float[NDArray, "subject column draw"]) -> "Chains":
        """The chains whose columns are these combinations of the present ones."""

        def combined(part: NDArray) -> NDArray:
            flat = part.reshape(len(part), -1, part.shape[-1]) @ weights
            return flat.reshape(*part.shape[:-1], -1)

        return self._replace(offset=combined(self.offset), target=combined(self.target))


class Gains(NamedTuple):
    """The filtered `covariance`; and each row's `gain`, and the `variance` of its surprise."""

    covariance: Float[NDArray, "subject node state state"]
    gain: Float[NDArray, "subject node row state"]
    variance: Float[NDArray, "subject node row"]
    counts: Int[NDArray, "subject"]

    @property
    def log_determinant(self) -> Float[NDArray, "subject"]:
        return np.log(self.variance).sum((1, 2))


class Filtered(NamedTuple):
    mean: Float[NDArray, "subject node state column"]
    innovation: Float[NDArray, "subject node row column"]


class Smoothed(NamedTuple):
    """The means x, the residuals t - H x, and the `costate` c. A step's unit noise is R^T c."""

    mean: Float[NDArray, "subject node state column"]
    residual: Float[NDArray, "subject node row column"]
    costate: Float[NDArray, "subject node state column"]


@kernel
def _gains(
    a: NDArray, root: NDArray, h: NDArray, p: NDArray, gain: NDArray, f: NDArray, counts: NDArray
) -> None:
    size = a.shape[2]
    half, spread = np.empty((size, size)), np.empty(size)
    for s in range(len(a)):
        for n in range(counts[s]):
            for i in range(size):
                for j in range(size):
                    total = 0.0
                    for k in range(size if n else 0):
                        total += a[s, n, i, k] * p[s, n - 1, k, j]
                    half[i, j] = total
            for i in range(size):
                for j in range(i + 1):
                    total = 0.0
                    for k in range(size):
                        total += half[i, k] * a[s, n, j, k] + root[s, n, i, k] * root[s, n, j, k]
                    p[s, n, i, j] = p[s, n, j, i] = total
            for r in range(h.shape[2]):
                variance, seen = 1.0, False
                for i in range(size):
                    seen |= h[s, n, r, i] != 0
                if not seen:
                    continue
                for i in range(size):
                    total = 0.0
                    for j in range(size):
                        total += p[s, n, i, j] * h[s, n, r, j]
                    spread[i] = total
                    variance += total * h[s, n, r, i]
                f[s, n, r] = variance
                for i in range(size):
                    gain[s, n, r, i] = spread[i] / variance
                for i in range(size):  # in Joseph's form
                    total = gain[s, n, r, i]
                    for j in range(size):
                        half[i, j] = p[s, n, i, j] - gain[s, n, r, i] * spread[j]
                        total -= half[i, j] * h[s, n, r, j]
                    for j in range(size):
                        half[i, j] += total * gain[s, n, r, j]
                for i in range(size):
                    for j in range(size):
                        p[s, n, i, j] = (half[i, j] + half[j, i]) / 2


def gains(chains: Chains, counts: NDArray) -> Gains:
    a, _, root, h, _ = map(np.ascontiguousarray, chains)
    known = Gains(np.zeros(a.shape), np.zeros(h.shape), np.ones(h.shape[:-1]), counts)
    _gains(a, root, h, *known)
    return known


@kernel
def _filter(
    a: NDArray,
    h: NDArray,
    gain: NDArray,
    f: NDArray,
    counts: NDArray,
    push: NDArray,
    m: NDArray,
    e: NDArray,
) -> None:
    """Turn offsets `m` into means, and targets `e` into innovations. A `push` follows the rows."""
    size, columns = m.shape[2:]
    for s in range(len(a)):
        for n in range(counts[s]):
            for i in range(size if n else 0):
                for j in range(size):
                    x = a[s, n, i, j]
                    if x != 0:
                        for c in range(columns):
                            m[s, n, i, c] += x * m[s, n - 1, j, c]
            for r in range(h.shape[2]):
                for i in range(size):
                    x = h[s, n, r, i]
                    if x != 0:
                        for c in range(columns):
                            e[s, n, r, c] -= x * m[s, n, i, c]
                for i in range(size):
                    x = gain[s, n, r, i]
                    if x != 0:
                        for c in range(columns):
                            m[s, n, i, c] += x * e[s, n, r, c]
                x = f[s, n, r]
                if x != 1:
                    x = 1 / np.sqrt(x)
                    for c in range(columns):
                        e[s, n, r, c] *= x
            for i in range(size if len(push) else 0):
                for c in range(columns):
                    m[s, n, i, c] += push[s, n, i, c]


_NONE = np.zeros((0, 0, 0, 0))


def kalman_filter(chains: Chains, known: Gains, push: NDArray = _NONE) -> Filtered:
    """Filtered means, and innovations whitened to unit variance."""
    found = Filtered(np.array(chains.offset, order="C"), np.array(chains.target, order="C"))
    steps = map(np.ascontiguousarray, (chains.transition, chains.design))
    _filter(*steps, *known[1:], np.ascontiguousarray(push), *found)
    return found


@kernel
def _smooth(
    a: NDArray,
    h: NDArray,
    p: NDArray,
    gain: NDArray,
    f: NDArray,
    counts: NDArray,
    pull: NDArray,
    m: NDArray,
    e: NDArray,
    co: NDArray,
) -> None:
    """Turn filtered means `m` into smoothed ones, and innovations `e` into residuals."""
    size, columns = m.shape[2:]
    for s in range(len(a)):
        for back in range(counts[s]):
            n = counts[s] - 1 - back
            for i in range(size if back else 0):
                for j in range(size):
                    x = a[s, n + 1, j, i]
                    if x != 0:
                        for c in range(columns):
                            co[s, n, i, c] += x * co[s, n + 1, j, c]
            for i in range(size):
                for j in range(size):
                    x = p[s, n, i, j]
                    if x != 0:
                        for c in range(columns):
                            m[s, n, i, c] += x * co[s, n, j, c]
            for i in range(size if len(pull) else 0):
                for c in range(columns):
                    co[s, n, i, c] += pull[s, n, i, c]
            for r in range(h.shape[2] - 1, -1, -1):
                x = f[s, n, r]
                if x != 1:
                    x = 1 / np.sqrt(x)
                    for c in range(columns):
                        e[s, n, r, c] *= x
                for i in range(size):
                    x = gain[s, n, r, i]
                    if x != 0:
                        for c in range(columns):
                            e[s, n, r, c] -= x * co[s, n, i, c]
                for i in range(size):
                    x = h[s, n, r, i]
                    if x != 0:
                        for c in range(columns):
                            co[s, n, i, c] += x * e[s, n, r, c]


def smooth(chains: Chains, known: Gains, filtered: Filtered, pull: NDArray = _NONE) -> Smoothed:
    """By the Bryson-Frazier recursion. `filtered` is used up."""
    found = Smoothed(*filtered, np.zeros(filtered.mean.shape))
    steps = map(np.ascontiguousarray, (chains.transition, chains.design))
    _smooth(*steps, *known, np.ascontiguousarray(pull), *found)
    return found


def smoothed(chains: Chains, known: Gains) -> Smoothed:
    return smooth(chains, known, kalman_filter(chains, known))


def smoother_slopes(chains: Chains, known: Gains, found: Smoothed, pull: NDArray) -> Chains:
    """The derivatives of the sum of `pull` times the smoothed means, for chains of one column.

    The means minimise a sum of squares, so their adjoint is the smoother's answer to that pull.
    """
    empty = chains._replace(offset=np.zeros(pull.shape), target=np.zeros(chains.target.shape))
    other = smooth(empty, known, kalman_filter(empty, known, known.covariance @ pull), pull)
    transition = np.zeros(chains.transition.shape)
    transition[:, 1:] = (
        other.costate[:, 1:] * found.mean[:, :-1].mT + found.costate[:, 1:] * other.mean[:, :-1].mT
    )
    noise = other.costate * found.costate.mT
    design = found.residual * other.mean.mT + other.residual * found.mean.mT
    root = (noise + noise.mT) @ chains.noise_root if chains.noise_root.any() else 0 * noise
    return Chains(transition, other.costate, root, design, -other.residual)


@summing_kernel
def _filter_slopes(
    a: NDArray,
    root: NDArray,
    h: NDArray,
    p: NDArray,
    gain: NDArray,
    f: NDArray,
    counts: NDArray,
    m: NDArray,
    w: NDArray,
    on_a: NDArray,
    on_m: NDArray,
    on_root: NDArray,
    on_h: NDArray,
    on_w: NDArray,
    volume: float,
) -> None:
    """The filter's steps undone in turn. `on_w`, the innovations' weights, becomes the targets'."""
    size, columns = m.shape[2:]
    before, on_p, half = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    mean, on_spread = np.empty((size, columns)), np.empty(size)
    for s in range(len(a)):
        for back in range(counts[s]):
            n = counts[s] - 1 - back
            for i in range(size):
                for j in range(size):
                    before[i, j], on_p[i, j] = p[s, n, i, j], on_p[i, j] if back else 0.0
                for c in range(columns):
                    mean[i, c] = m[s, n, i, c]
            for r in range(h.shape[2] - 1, -1, -1):
                variance, used = f[s, n, r], False
                sd, on_f = np.sqrt(variance), -volume / 2
                for c in range(columns):
                    on_f -= on_w[s, n, r, c] * w[s, n, r, c] / 2
                    used |= on_w[s, n, r, c] != 0
                    on_w[s, n, r, c] /= sd
                if not used and variance == 1:
                    continue
                on_f /= variance
                for i in range(size):
                    k, on_k, pulled = gain[s, n, r, i], 0.0, 0.0
                    for c in range(columns):
                        on_k += on_m[s, n, i, c] * w[s, n, r, c]
                    for c in range(columns):
                        on_w[s, n, r, c] += k * on_m[s, n, i, c]
                    for c in range(columns):
                        mean[i, c] -= k * sd * w[s, n, r, c]
                    for j in range(size):
                        pulled += on_p[i, j] * gain[s, n, r, j]
                        before[i, j] += k * gain[s, n, r, j] * variance
                    on_spread[i] = on_k / sd - 2 * pulled
                    on_f += k * (pulled - on_k / sd)
                for i in range(size):
                    on_spread[i] += on_f * h[s, n, r, i]
                for i in range(size):
                    total, x = on_f * variance * gain[s, n, r, i], h[s, n, r, i]
                    for j in range(size):
                        total += before[i, j] * on_spread[j]
                        on_p[i, j] += (on_spread[i] * h[s, n, r, j] + x * on_spread[j]) / 2
                    for c in range(columns):
                        total -= mean[i, c] * on_w[s, n, r, c]
                    for c in range(columns):
                        on_m[s, n, i, c] -= x * on_w[s, n, r, c]
                    on_h[s, n, r, i] += total
            for i in range(size):
                for j in range(size):
                    total = other = 0.0
                    for q in range(size):
                        total += on_p[i, q] * a[s, n, q, j]
                        other += on_p[i, q] * root[s, n, q, j]
                    half[i, j] = total
                    on_root[s, n, i, j] += 2 * other
            for i in range(size if n else 0):
                for j in range(size):
                    total = other = 0.0
                    for q in range(size):
                        total += 2 * half[i, q] * p[s, n - 1, q, j]
                        other += a[s, n, q, i] * half[q, j]
                    for c in range(columns):
                        total += on_m[s, n, i, c] * m[s, n - 1, j, c]
                    on_a[s, n, i, j] += total
                    on_p[i, j] = other
                    x = a[s, n, i, j]
                    if x != 0:
                        for c in range(columns):
                            on_m[s, n - 1, j, c] += x * on_m[s, n, i, c]


def filter_slopes(
    chains: Chains, known: Gains, filtered: Filtered, weights: NDArray, volume: float = 1.0
) -> Chains:
    """The derivatives of the weighted innovations, less `volume` times half the log determinant."""
    slopes = Chains(*(np.zeros(part.shape) for part in chains[:4]), np.array(weights, order="C"))  # type: ignore[call-arg]
    steps = map(np.ascontiguousarray, (chains.transition, chains.noise_root, chains.design))
    _filter_slopes(*steps, *known, *filtered, *slopes, volume)
    return slopes


@kernel
def _invert_roots(a: NDArray, found: NDArray) -> None:
    """`a` becomes its Cholesky factor's transpose, and `found` the inverse of that factor."""
    size = a.shape[1]
    for s in range(len(a)):
        for k in range(size):
            pivot, found[s, k, k] = 1 / np.sqrt(a[s, k, k]), 1.0
            for j in range(np.uint64(k), np.uint64(size)):
                a[s, k, j] *= pivot
            for j in range(k + 1):
                found[s, k, j] *= pivot
            for i in range(k + 1, size):
                x = a[s, k, i]
                if x != 0:
                    for j in range(np.uint64(i), np.uint64(size)):
                        a[s, i, j] -= x * a[s, k, j]
                    for j in range(k + 1):
                        found[s, i, j] -= x * found[s, k, j]


def inverse_root(precision: Float[NDArray, "subject n n"]) -> Float[NDArray, "subject n n"]:
    """Upper-triangular roots of the inverses. One that fails holds NaN, and spoils no other."""
    found = np.zeros(precision.shape)
    _invert_roots(np.array(precision, order="C"), found)
    return found.mT
