"""This package makes a study's tables and figures."""
