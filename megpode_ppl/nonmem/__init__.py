"""NONMEM control streams, read as a table and the source of a model."""
