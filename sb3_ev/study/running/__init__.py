"""This package trains runs, here or on a cluster."""
