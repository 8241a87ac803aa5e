"""RL Zoo's hyperparameter search, for our algorithms."""
