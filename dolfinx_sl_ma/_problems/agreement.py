"""Refuse arguments that differ between the ranks, which would make different collective calls."""

from collections.abc import Mapping
from typing import Any
from zlib import crc32

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .._data.nodal import is_number
from .._data.picture import Picture
from .._data.point_masses import PointMasses
from .._solver.options import Options


def kind_of(value: Any) -> str:
    """Describe an argument by all that decides which collective calls it leads to.

    The values of numbers, arrays and callables are left out: those may differ between ranks.
    Pictures and point masses may not.
    """
    if isinstance(value, mesh.Mesh):
        cells = value.topology.index_map(value.topology.dim).size_global
        whole = f"a {value.topology.dim}D mesh on one rank"
        return whole if value.comm.size == 1 else f"a distributed mesh of {cells} cells"
    if isinstance(value, PointMasses):
        return f"{value!r} with the checksum {crc32(value.masses, crc32(value.points)):x}"
    if isinstance(value, Picture):
        return f"{value!r} with the checksum {crc32(value.values, crc32(value.box)):x}"
    if isinstance(value, fem.Function):
        return f"a Function in {value.ufl_element()} on {kind_of(value.function_space.mesh)}"
    if isinstance(value, Expr) and not isinstance(value, fem.Constant) and extract_domains(value):
        return f"a UFL expression in {len(extract_coefficients(value))} function(s)"
    if isinstance(value, Expr) or is_number(value):
        return "a constant"
    if value is None:
        return "None"
    return "a callable" if callable(value) else "a sequence or an array"


def check_same_on_all_ranks(
    comm: MPI.Comm, kinds: Mapping[str, Any], options: Options, **values: Any
) -> None:
    """Raise unless some arguments agree in kind, and the options and `values` fully. Collective."""
    values["petsc_options_prefix"] = options.prefix
    values |= {f"petsc_options[{name!r}]": value for name, value in options.under("").items()}
    mine = {name: kind_of(argument) for name, argument in kinds.items()}
    mine |= {name: str(value) for name, value in values.items()}
    check_same(comm, mine)


def check_same(comm: MPI.Comm, mine: dict[str, str]) -> None:
    """Raise unless all ranks describe their arguments alike. Collective."""
    first, *others = comm.allgather(mine)
    for rank, theirs in enumerate(others, 1):
        for name in first | theirs:
            here, there = first.get(name, "missing"), theirs.get(name, "missing")
            if here != there:
                raise ValueError(
                    f"The ranks differ in {name}: it is {here} on rank 0, but {there} on rank "
                    f"{rank}. Pass the same on all ranks, by comm.bcast if only one of them has it."
                )
