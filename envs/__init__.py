"""Ergodic envs."""
