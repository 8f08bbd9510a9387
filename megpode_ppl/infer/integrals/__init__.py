"""A subject's likelihood where one Gaussian will not do: sums over classes and over nodes."""
