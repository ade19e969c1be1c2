"""Continuous-time population dynamics."""
