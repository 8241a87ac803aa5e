"""This package turns stored curves into numbers with intervals."""
