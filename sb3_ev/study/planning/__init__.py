"""From a command to its runs: which settings each method gets, and whether the folder agrees."""
