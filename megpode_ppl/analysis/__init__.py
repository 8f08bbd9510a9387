"""What follows a fit: a bootstrap, a search among covariates, and a dose."""
