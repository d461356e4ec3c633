"""Nodes, their checks, the halo and point location. It knows nothing of stencils."""
