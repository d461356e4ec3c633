"""Errors across ranks, versions, memory and compilation. It knows nothing of the other layers."""
