"""What all methods share: linearising a model, eliminating effects, threads and processes."""
