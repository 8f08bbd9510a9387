"""The forms that one declared model can take. A method picks one, and the primitives read it."""

from typing import NamedTuple


class Formulation(NamedTuple):
    """`normalised` collocation makes the field the law of each step, and not a factor on the path's
    prior. `steps` is the fewest across a study. With `rate_laws`, a field of unknown form leads
    with monomials, and subjects may differ in `rank` patterns of them; without, it is an RBF.
    `inducing` is the default model's count of points, if that is not the basis's own.
    `amplitudes` holds a GP's prior median and its shared and local starts, if they are fixed.
    """

    normalised: bool = True
    steps: int = 24
    rate_laws: bool = True
    rank: int = 2
    inducing: int | None = None
    amplitudes: tuple[float, float, float] | None = None


MARKOV = Formulation()
# The first smoothing takes the field's prior variance for noise about a zero field: start it high.
PAPER = Formulation(False, 60, False, 0, 50, (1.0, 2.2, 5.0))
