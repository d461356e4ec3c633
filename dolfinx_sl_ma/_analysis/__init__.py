"""What is read off a finished solution. It knows nothing of the SNES."""
