"""From cells to their meaning: roles, times, doses and censoring."""
