"""Internal. Integrals and where they come from."""
