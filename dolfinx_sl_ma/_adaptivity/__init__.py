"""From an error estimate to a finer mesh, and a first iterate on it."""
