"""This package gives each method its settings, and checks a command against its folder."""
