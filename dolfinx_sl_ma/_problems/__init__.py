"""The public classes, their arguments and reports."""
