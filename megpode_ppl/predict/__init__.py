"""From posterior draws to paths, intervals and estimates."""
