"""Checks, files, extras, threads and autograd graphs: nothing about learning."""
