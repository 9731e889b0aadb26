"""Internal. Amplitudes on CSFs, spread over the ranks."""
