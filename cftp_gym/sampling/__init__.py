"""Couplings, coupling from the past and coupled differences."""
