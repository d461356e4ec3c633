"""Laguerre cells: where one site's x·y − height is the largest. They are the subgradients."""
