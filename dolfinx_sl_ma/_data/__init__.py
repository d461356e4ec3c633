"""The user's data as nodal values, and its units. It knows nothing of stencils."""
