"""Completing a star to measure on it: with a last edge, or with another star across a bond."""
