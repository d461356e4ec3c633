"""Optimal transport: which scheme solves it, the check of its result, and what is read off it."""
