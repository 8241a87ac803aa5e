"""Reinforce, EVPG and what they share."""
