"""This package reads hyperparameter files and flags as people type them."""
