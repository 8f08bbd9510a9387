"""No equations given: the candidate models, and the choice among them."""
