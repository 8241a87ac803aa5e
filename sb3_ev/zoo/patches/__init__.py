"""This package replaces parts of RL Zoo."""
