"""Finite MDPs given as tables: storage, exact analysis, solving and files."""
