"""A study made ready for arrays: its scaling, time grids and padding."""
