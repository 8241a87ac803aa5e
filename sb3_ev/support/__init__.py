"""Checks, files, extras, threads, generators and autograd graphs: nothing about learning."""
