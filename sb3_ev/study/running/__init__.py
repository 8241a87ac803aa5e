"""Training a run, here or on a cluster."""
