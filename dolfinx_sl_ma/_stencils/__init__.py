"""Arms, lines and polynomial fits. It knows nothing of f and g."""
