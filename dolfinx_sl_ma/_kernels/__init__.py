"""Compiled kernels. They take and return plain arrays and know nothing of DOLFINx, PETSc or MPI.

Two rules keep numba's disk cache sound:

* A kernel calls only functions of its own file, because the cache notices edits to that file alone.
* A kernel is always called with the same argument types. Cache files are replaced atomically, so
  ranks that compile together can then only overwrite a file with its equal.
"""
