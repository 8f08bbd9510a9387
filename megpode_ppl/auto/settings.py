"""The constants of the search among models, each with its reason."""

from typing import NamedTuple


class Settings(NamedTuple):
    # Candidates are compared on at most so many subjects, for at most so many updates each.
    most_subjects: int = 200
    trial_updates: int = 8
    # Nats that a search must lead by if it did not converge, as its evidence may be inflated.
    unfinished: float = 30.0
    # Nats against a claim that a user's equations miss something: odds of 20 to 1.
    claim: float = 3.0
    # Up to so many candidates are averaged, if they are within so many nats of the leader.
    averaged: int = 3
    tie: float = 3.0
    # The z-score at which residuals ask for another error model. They are never quite Gaussian, so
    # they count as at most so many, or any test would fire in a large study.
    suspicious: float = 5.0
    most_residuals: int = 2500
    # A relative error above this is too large to be symmetric.
    skewed: float = 0.15
    # A sample before the first dose is more than an assay's noise at this share of a high one.
    present: float = 0.1


SETTINGS = Settings()
