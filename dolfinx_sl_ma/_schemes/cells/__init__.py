"""The cell scheme: optimal transport from points to a density, by Laguerre cells."""
