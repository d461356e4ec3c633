"""The check of the `MeshTags` that a user passes."""

from typing import Any

import numpy as np
from dolfinx import mesh


def check_tags(tags: Any, msh: mesh.Mesh) -> list[mesh.MeshTags]:
    """The argument `tags` as a list, after refusing what are not tags of this mesh."""
    given = [tags] if isinstance(tags, mesh.MeshTags) or not np.iterable(tags) else list(tags)
    # A mesh file without tags of some dimension gives None for them.
    given = [item for item in given if item is not None]
    for item in given:
        if not isinstance(item, mesh.MeshTags):
            raise TypeError(
                f"tags must be MeshTags or a sequence of them, not {type(item).__name__}. "
                "Make them with dolfinx.mesh.meshtags."
            )
        if item.topology is not getattr(msh.topology, "_cpp_object", msh.topology):
            raise ValueError("The tags are of another mesh. Transfer them to this one first.")
    return given
