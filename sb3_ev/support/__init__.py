"""Checks, files, extras and threads: nothing about learning."""
