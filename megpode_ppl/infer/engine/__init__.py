"""What all methods share: tracing a model, linearising it, eliminating effects, and devices."""
