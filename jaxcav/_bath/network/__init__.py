"""The messages of a cell, and the stars that they meet in."""
