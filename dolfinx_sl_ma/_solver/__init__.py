"""Newton's method on the SNES, and its options. It does not know which equation it solves."""
