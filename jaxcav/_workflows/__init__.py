"""The calls that drive a method."""
