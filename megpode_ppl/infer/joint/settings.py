"""The constants of the `joint` method, each with its reason."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Settings(NamedTuple):
    # The Newton decrement, in nats for each hyperparameter, at which a fit has converged. A typical
    # coordinate is then 0.045 of its posterior sd from the optimum.
    tolerance: float = 1e-3
    # That for each estimate under importance sampling, whose own error is about as large.
    sampled_tolerance: float = 0.01
    # Laplace's method is checked against a full rule if it seems to be out by so many nats for the
    # average subject. The second is for plain errors with less than this share censored, where a
    # gap is mostly that between Fisher's curvature and the observed one, which biases nothing.
    doubtful: tuple[float, float] = (0.005, 0.2)
    heavy_censoring: float = 0.2
    # It is left if the estimates would gain so many nats by quadrature, or this many for each of
    # them by importance sampling, which is noisy and slow.
    biased: tuple[float, float] = (0.05, 0.5)
    sampled_bias: float = 0.2
    # That at which a trial ends, or an ascent that no step helps. Models differ by whole nats.
    trial_gain: float = 0.2
    # Steps between two reports of progress.
    steps_per_update: int = 5
    # The bytes of chunks' linear models that are kept from one pass for the next.
    kept_bytes: int = 2**29

    # Level 1. No state moves by more than its sd in one step: a field is not linear over more.
    largest_move: float = 1.0
    # The share of a step's promised gain that the subjects' unfinished searches may amount to.
    inner_share: float = 0.01
    # In posterior sds. From further off, the first-order correction of the objective is poor.
    loosest: float = 0.1
    # Nats for each posterior sd that this correction may come to. A steeper adjoint has not
    # converged, and the line search would climb its error.
    steepest: float = 10.0
    # Gauss-Newton takes two or three; a subject that takes this many is at a kink or a fold.
    inner_iterations: int = 20
    # From the population's values. Under proportional error, a prediction that is far too high
    # falls by only a fifth in each.
    far_iterations: int = 60
    # The share of a refused step that is tried next.
    retreat: float = 1 / 3
    # Nats by which a subject's cost may rise while it nears its mode. The cost comes from the
    # solver and its derivatives from the grid, so their optima differ by less than this.
    unseen: float = 0.01
    # Iterates in Anderson's mixture. A subject has few directions in which Gauss-Newton is slow.
    mixed: int = 4
    # The adjoint is iterated until the gradient changes by less than this share of its length. It
    # may lag while its own error is a smaller share of it.
    adjoint_share: float = 0.3
    adjoint_iterations: int = 8

    # Levels 2 and 3. Pairs that L-BFGS keeps.
    memory: int = 30
    # A scale changes by at most e to this power in one step, as the curvature changes with it.
    hyper_radius: float = 1.5
    # A line search fails when this many ever shorter steps, down to about 1e-3, gain nothing. One
    # failure may be the memory's fault, but an ascent with several has met a kink, and has stalled.
    backtracks: int = 6
    failures: int = 3
    # Bounds on each shortening, and the growth allowed next, as usual for a line search.
    shortening: tuple[float, float] = (0.2, 0.5)
    lengthening: float = 4.0
    # An ascent may yet gain this many times what its last update did. Gains usually fall by half.
    most_to_come: float = 4.0

    # The warm start's levels of annealing. An extra diffusion, in standardised units, begins large
    # enough for any path to follow its data, and ends far below any noise. Hyperparameters move
    # from the fourth level on. Without diffusion, the first level trusts an eighth of the study.
    diffusions: tuple[float, ...] = tuple(0.5 * 0.6 ** np.arange(11))
    learn_from: int = 3
    horizons: tuple[float, ...] = (0.5, 0.2, 0.08, 0.01)
    # Gauss-Newton steps at one level, and a subject's own tries within each.
    early_steps: int = 40
    early_iterations: int = 3
    # Steps that are far from the optimum gain about this much, so need no more accuracy.
    early_gain: float = 30.0
    # And those from the optimum of other subjects, or of a model much like this one.
    near_gain: float = 3.0
    # The shared scales are searched at every other sweep up to this one, by which the noise and
    # the local scales are near enough to their optimum for the search to be trusted.
    last_search: int = 18
    # A smaller gain in log evidence is left to the ascent.
    worth_a_jump: float = 2.0
    # A large study starts from a pilot fit to this many subjects, of at most so many updates. With
    # many more, the warm start turns on features that fit only its own bias, and then crawls.
    large_study: int = 384
    pilot_subjects: int = 256
    pilot_updates: int = 12

    # The search of the shared scales. Chains, and their temperatures round by round.
    chains: int = 8
    temperatures: tuple[float, ...] = (1.0, *np.geomspace(2.0, 1.0, 8), 0.0, 0.0)
    # The values on offer, in prior sds from the median; and the most above a scale's start, beyond
    # which the linear model would not hold, unless the ascent has taken the scale there.
    scale_grid: NDArray = np.linspace(-1.5, 3.0, 37)
    most_scale_growth: float = 3.5
    averaged_rounds: int = 8
    # In sds of the data's noise. A feature that pulls harder would have been switched on.
    most_pull: float = 4.0

    # The grid. A step may be off by this share of the state, plus this share of its own noise; and
    # all of a subject's may move its predictions by this many sds. The most pieces in one split.
    grid_tolerance: float = 2.5e-3
    grid_noise_share: float = 0.3
    grid_shift: float = 0.1
    most_pieces: int = 6
    # The most that a grid may grow: with no equations, where it would be chasing a wild field, and
    # with them.
    most_grid_growth: tuple[float, float] = (5.0, 40.0)
    # A fit is checked under tolerances this many times tighter, and carried on under them if its
    # objective moves by more than this many nats times the root of the number of values.
    tightening: float = 8.0
    tightenings: int = 3
    unmoved: float = 0.02
    # A subject whose misfit or effects have smaller odds than the first is started again. A
    # misfit under the second, in a study of one, is reported.
    suspect_odds: float = 1e-3
    misfit_odds: float = 1e-5
    # Scattered starts for such a subject.
    restarts: int = 6

    # Other optima. Starts, and their scatter in trust radii: two rates that can trade places are
    # often twenty times apart.
    scouts: int = 8
    scatter: float = 3.0
    # The subjects on which they are tried, for so many steps at a level and under tolerances this
    # many times looser.
    scouted: int = 8
    scout_steps: int = 12
    scout_fineness: float = 20.0
    # A scout has arrived when it has so many nats left to gain.
    scout_gain: float = 0.5
    # A parameter that keeps this share of its prior's sd gets two starts of its own.
    vague: float = 0.25
    # Nats by which an optimum may trail the best and still be as good: odds of 150 to 1. A scout
    # may trail by more for each subject, as it borrows the best one's variances.
    as_good: float = 5.0
    handicap: float = 2.0
    # Optima are distinct if a parameter differs by this many posterior sds.
    apart: float = 3.0
    # A combination is unlearned if it keeps this share of its prior variance, and it involves two
    # parameters if the product of their weights in it is this large.
    unlearned: float = 0.8
    coupled: float = 0.15

    # The posterior. Draws of the hyperparameters, each of which costs a pass in every prediction.
    components: int = 16
    # Proposals for each of them at most. The last lies within a few degrees of the draw before.
    proposals: int = 8
    # Chains over the shared scales in each of them. The mixture pools their errors.
    chains_each: int = 2
    # With more subjects, an sd between them is known to 3%, and holding it changes no interval.
    most_subjects_for_components: int = 500
    # Hyperparameters get their curvature by differences of these shares of a prior sd: for the
    # linear model, and for the objective, whose gradient is known less exactly.
    differences: tuple[float, float] = (0.01, 0.07)
    # The width on one side of an sd's best value is sought for so many steps at most. A step from
    # where the log of the density's fall is out by less than the second is the last.
    width_steps: int = 4
    width_tolerance: float = 0.4
    # Under nodes or classes, all estimates get theirs by steps of this share of an sd. No direction
    # is taken to have less than this share of the curvature that the linear model gives it.
    nudge: float = 0.3
    flattest: float = 0.02
    # A linear model holds, roughly, while a scale or a rate changes by less than e to this power.
    linear: float = 0.25
    # How near, in posterior sds, `adapt` takes a new subject to its mode.
    adapted: float = 0.01


SETTINGS = Settings()
