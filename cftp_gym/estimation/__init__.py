"""Unbiased estimates built on exact samples."""
