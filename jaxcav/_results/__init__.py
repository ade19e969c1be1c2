"""Estimates, solutions and error analysis."""
