"""This package keeps a study on disk."""
