"""Internal. The trial function: a small selected CI in the basis of CSFs."""
