"""Residuals and Jacobian rows. It knows nothing of the SNES or of the user's data."""
