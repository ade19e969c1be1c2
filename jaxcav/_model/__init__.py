"""Lattices, the Hamiltonian, one-site operators, and the checks on their input."""
