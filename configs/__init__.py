"""Example configs and their integrals."""
