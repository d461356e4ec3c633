"""Checks of the public classes' arguments that need neither values nor communication."""

import numbers
from collections.abc import Mapping
from typing import Any, Literal

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._base.arrays import Floats
from .._data.conditions import check_bcs
from .._data.dependent import check_first_order, depends_on
from .._data.nodal import check_data, is_number
from .._data.picture import MAX_PIXELS
from .._data.point_masses import PointMasses
from .._data.user_arrays import real_array
from .._mesh.geometry import check_cells
from .._solver.options import Options


def check_function(u: Any) -> None:
    """Refuse an unknown that is no Function, and so has no communicator to share errors on."""
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"u must be a dolfinx.fem.Function, not {type(u).__name__}. "
            'Use fem.Function(fem.functionspace(msh, ("Lagrange", 1))).'
        )


def check_unknown(u: fem.Function) -> None:
    """Refuse all but a real, scalar, continuous P1 function on simplices."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ValueError(
            f"This PETSc is built for {np.dtype(PETSc.ScalarType)} numbers. The equation takes a "
            "maximum, so it needs a real (not complex) build of DOLFINx in double precision."
        )
    V = u.function_space
    check_cells(V.mesh)
    if np.iscomplexobj(u.x.array):
        raise ValueError("u is complex, but the equation is real. Create u with a real dtype.")
    element = V.ufl_element()
    if (
        element.reference_value_shape != ()
        or element.element_family != basix.ElementFamily.P
        or element.embedded_superdegree != 1
        or element.discontinuous
        or len(V.component())
    ):
        raise ValueError(
            f"u needs a scalar, continuous P1 space of its own, but has the element {element}. "
            'Use fem.functionspace(msh, ("Lagrange", 1)), or collapse a subspace.'
        )


def _exactly_one(**arguments: Any) -> tuple[str, Any]:
    """The name and value of the one argument, out of two, that is not None."""
    given = [(name, value) for name, value in arguments.items() if value is not None]
    if len(given) != 1:
        first, second = arguments
        problem = "not both" if given else "but neither was given"
        raise ValueError(f"Pass exactly one of {first} and {second}, {problem}.")
    return given[0]


def check_source(f: Any, det: Any, u: fem.Function) -> tuple[str, Any]:
    """Refuse all but one valid right-hand side. Return its name and its data."""
    name, data = _exactly_one(f=f, det=det)
    check_data(name, data, u.function_space)
    check_first_order(name, data, u)
    return name, data


def check_boundary(g: Any, bcs: Any, V: fem.FunctionSpace) -> list[fem.DirichletBC] | None:
    """Refuse all but one valid form of Dirichlet values. Return `bcs` as a list, if given."""
    _exactly_one(g=g, bcs=bcs)
    if bcs is None:
        check_data("g", g, V)
        return None
    return check_bcs(bcs, V)


def check_additions(point_masses: Any, obstacle: Any, scheme: str, u: fem.Function) -> None:
    """Refuse point masses or an obstacle that do not go with the mesh, the scheme or u."""
    if depends_on(obstacle, u):
        raise ValueError("obstacle depends on u. To lag it, write it with a copy of u.")
    if point_masses is None:
        return
    if not isinstance(point_masses, PointMasses):
        raise TypeError(
            f"point_masses must be PointMasses(points, masses), not {type(point_masses).__name__}."
        )
    if point_masses.points.shape[1] < u.function_space.mesh.topology.dim:
        raise ValueError(
            "The point masses have two coordinates, but the mesh is solid. Give three."
        )
    if scheme == "frames":
        raise ValueError(
            "The paper's scheme cannot solve for a cone, so it takes no point_masses. Leave out "
            "scheme, stencil_width, num_directions and clipping."
        )


def check_stencil(width: Any, num_directions: Any, clipping: Any, V: fem.FunctionSpace) -> None:
    """Refuse a stencil that the scheme does not define."""
    if width is not None:
        check_data("stencil_width", width, V)
        if is_number(width) and not width > 0:
            raise ValueError(f"stencil_width must be a positive length or None, not {width}.")
    if num_directions is not None:
        if not isinstance(num_directions, numbers.Integral) or isinstance(num_directions, bool):
            raise TypeError(f"num_directions must be an integer or None, not {num_directions!r}.")
        if int(num_directions) <= 0 or int(num_directions) % 2:
            raise ValueError(
                f"num_directions must be positive and even, not {num_directions}, because the "
                "lines form perpendicular pairs. Try 64, or None."
            )
    if clipping not in ("one-sided", "symmetric"):
        raise ValueError(f'clipping must be "one-sided" or "symmetric", not {clipping!r}.')


def check_scheme(
    scheme: Any, width: Any, num_directions: Any, clipping: str, dimension: int
) -> Literal["moments", "frames"]:
    """Refuse a scheme that does not take these arguments. Return the one to use."""
    if not (scheme is None or (isinstance(scheme, str) and scheme in ("moments", "frames"))):
        raise ValueError(f'scheme must be "moments", "frames" or None, not {scheme!r}.')
    given = {
        "stencil_width": width is not None,
        "num_directions": num_directions is not None,
        'clipping="symmetric"': clipping == "symmetric",
    }
    for_frames = " and ".join(name for name, is_given in given.items() if is_given)
    if dimension == 3 and (for_frames or scheme == "frames"):
        raise ValueError(
            f"""The paper's scheme, "frames", is for triangles only. On tetrahedra, leave out """
            f"{for_frames or 'scheme'}: the moment scheme lays out its own lines."
        )
    if scheme == "moments" and for_frames:
        raise ValueError(
            f'scheme="moments" lays out its own lines, so it does not take {for_frames}. '
            'Leave that out, or pass scheme="frames".'
        )
    return "frames" if for_frames or scheme == "frames" else "moments"


def check_transport_scheme(scheme: Any, target: Any, target_domain: Any) -> None:
    """Refuse an unknown scheme, and arguments that do not go with a target of points."""
    if not (scheme is None or (isinstance(scheme, str) and scheme in ("cells", "moments"))):
        raise ValueError(f'scheme must be "cells", "moments" or None, not {scheme!r}.')
    if isinstance(target, PointMasses) and scheme == "moments":
        raise ValueError('scheme="moments" needs a density, not PointMasses. Leave out scheme.')
    if isinstance(target, PointMasses) and target_domain is not None:
        raise ValueError("PointMasses have no domain. Leave out target_domain.")


def checked_points(points: Any, dimension: int) -> Floats:
    """Refuse all but finite points, as rows. In the plane DOLFINx's third column is dropped."""
    array = np.asarray(real_array(points, "points"), np.float64)
    if array.shape == (0,):
        return np.empty((0, dimension))
    if array.ndim != 2 or array.shape[1] not in (dimension, 3):
        raise ValueError(
            f"points must have the shape (n, {dimension}), not {array.shape}. Rows are points."
        )
    if not np.isfinite(array).all():
        raise ValueError("points must be finite. Leave out those that are not.")
    return array[:, :dimension]


def checked_shape(shape: Any) -> tuple[int, int]:
    """Refuse all but the numbers of a picture's rows and columns."""
    array = np.asarray(shape)
    if array.shape != (2,) or array.dtype.kind not in "iu" or array.min() < 1:
        raise ValueError(f"shape must be (rows, columns), two positive integers, not {shape!r}.")
    rows, columns = array.tolist()
    if rows * columns > MAX_PIXELS:
        raise ValueError(f"shape has over {MAX_PIXELS:,} pixels, a Picture's limit. Ask for fewer.")
    return rows, columns


def check_flag(name: str, value: Any) -> None:
    """Refuse all but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_options(options: Any, prefix: Any) -> Options:
    """Refuse PETSc options of the wrong type. Return them, with those of the command line."""
    if options is not None and not (
        isinstance(options, Mapping) and all(isinstance(key, str) for key in options)
    ):
        raise TypeError('petsc_options must be a dictionary such as {"snes_monitor": None}.')
    if prefix is not None and not isinstance(prefix, str):
        raise TypeError(f"petsc_options_prefix must be a string or None, not {prefix!r}.")
    if prefix and (not prefix[0].isalpha() or len(prefix.split()) > 1):
        raise ValueError(
            f"petsc_options_prefix must be one word that starts with a letter: {prefix!r}."
        )
    return Options("monge_ampere_" if prefix is None else prefix, options or {})
