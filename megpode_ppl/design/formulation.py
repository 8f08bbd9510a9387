"""The forms that one declared model can take. A method picks one, and the primitives read it."""

from typing import NamedTuple


class Formulation(NamedTuple):
    """`normalised` collocation makes the field the law of each step, and not a factor on the path's
    prior. `steps` is the fewest across a study. With `rate_laws`, a field of unknown form leads
    with monomials, and subjects may differ in `rank` patterns of them; without, it is an RBF.
    `inducing` is the default model's count of points, if that is not the basis's own.
    `amplitudes` holds a GP's prior median and its shared and local starts, if they are fixed,
    and `lengthscales` the shared and local starts of those. Collocation that is not normalised has
    the sd `slack`, and a process scale of at least `floor`. An additive error starts at
    `noise`. All are in standardised units.

    The last four are false in fits saved before format 3. If `continued`, a cumulative hazard runs
    on through a steady-state dose. If `stationary`, a state that relaxes has its true variance
    after any step. If `floored`, the table and the draws decide whether an interval stops at zero.
    If `precise`, the table of estimates has more draws.
    """

    normalised: bool = True
    steps: int = 24
    rate_laws: bool = True
    rank: int = 2
    inducing: int | None = None
    amplitudes: tuple[float, float, float] | None = None
    lengthscales: tuple[float, float] | None = None
    slack: float = 0.2
    # Unchecked, the published model's evidence drives the process scale to zero.
    floor: float = 2.0
    noise: float = 0.15
    continued: bool = True
    stationary: bool = True
    floored: bool = True
    precise: bool = True


MARKOV = Formulation()
# The paper's first smoothing is under a field of zero, which flattens the paths by as much as the
# noise allows, and the regression keeps that error. So its noise starts low.
PAPER = Formulation(False, 60, False, 0, 50, (1.0, 1.0, 0.2**0.5), (0.8, 1.0), 0.1, noise=0.05)
