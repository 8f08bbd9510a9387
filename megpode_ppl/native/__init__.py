"""Code that is compiled once for each installation, and serves any model of any size."""
