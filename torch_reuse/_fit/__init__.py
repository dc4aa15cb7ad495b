"""Ties data, objective and solver into a running fit. Private."""
