"""The density that a P1 map in the plane makes of the source, on pixels and without sampling."""

from .._base.arrays import Floats
from .._base.parallel import reduced
from .._data.picture import Picture
from .._data.quadrature import Simplices
from .._mesh.nodes import Nodes
from .._mesh.overlaps import overlaps


def pushforward(
    nodes: Nodes, source: Simplices, gradient: Floats, box: Floats, shape: tuple[int, int]
) -> Picture:
    """The density of mass 1 in a box, with `shape` rows and columns. Collective.

    `gradient` is the map at the owned nodes.
    """
    pitch = (box[1] - box[0]) / shape[::-1]
    images = ((nodes.with_ghosts(gradient) - box[0]) / pitch)[nodes.cells[source.cells]]
    masses = reduced(nodes.comm, source.masses @ overlaps(source.corners @ images, shape[::-1]))
    return Picture(masses.reshape(shape[::-1]).T[::-1] / pitch.prod(), box)
