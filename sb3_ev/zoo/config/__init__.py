"""Hyperparameter files and flags, as people type them."""
