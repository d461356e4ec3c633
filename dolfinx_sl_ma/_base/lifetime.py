"""Free the PETSc objects of problems that were dropped without `destroy()`.

On several ranks petsc4py does not free a dropped object. It sets it aside on its communicator,
until all ranks ask for a clean-up there together. Each mesh has a communicator of its own, so we
have to remember those that may hold such objects.
"""

import weakref
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

Claim = weakref.ref[Any]

# Objects that we have finished with, but to which the user still has handles.
_retired: list[PETSc.Object] = []
_of_mesh: "weakref.WeakKeyDictionary[Any, Lease]" = weakref.WeakKeyDictionary()
# The leases that have outlived their meshes, by a number that is the same on all their ranks.
_orphans: dict[int, "Lease"] = {}


class Lease:
    """PETSc's communicator for one mesh, and the claims of those who have objects on it.

    PETSc would free it with its last object, which need not be at the same time on all ranks. The
    next object would then deadlock. So the lease lasts as long as the mesh.
    """

    _count = 0

    def __init__(self, msh: Any) -> None:
        self.comm = PETSc.Comm(msh.comm).duplicate()
        self._number = Lease._count = msh.comm.allreduce(Lease._count + 1, MPI.MAX)
        self._claims: list[Claim] = []
        weakref.finalize(msh, self._end).atexit = False

    def claim(self, owner: object) -> Claim:
        """Note an owner of PETSc objects. If it dies with its claim, they need a clean-up."""
        self._claims.append(weakref.ref(owner))
        return self._claims[-1]

    def withdraw(self, claim: Claim) -> None:
        """Note that an owner leaves nothing behind."""
        self._claims = [other for other in self._claims if other is not claim]

    def clean_up(self) -> None:
        """Free the objects that all ranks have dropped. Collective."""
        self._claims = [claim for claim in self._claims if claim() is not None]
        PETSc.garbage_cleanup(self.comm)

    def abandoned_by(self, comm: MPI.Comm) -> bool:
        """Whether it belongs to these very ranks, and all its owners on this one have died."""
        dead = all(claim() is None for claim in self._claims)
        return dead and comm.Compare(self.comm.tompi4py()) != MPI.UNEQUAL

    def _end(self) -> None:
        if self._claims and self.comm.size > 1:
            _orphans[self._number] = self
        else:
            self.comm.destroy()


def retire(*objects: PETSc.Object) -> None:
    """Destroy objects that need no communication for it, as soon as nobody else refers to them.

    If the user's handle were the last, dropping it would only set the object aside.
    """
    _retired.extend(item for item in objects if item)
    while unused := [item for item in _retired if item.getRefCount() == 1]:
        for item in unused:
            item.destroy()
        _retired[:] = filter(None, _retired)


def lease_on(msh: Any) -> Lease:
    """The mesh's lease, after a clean-up of it and of those of meshes now gone. Collective."""
    retire()
    abandoned = {number for number, lease in list(_orphans.items()) if lease.abandoned_by(msh.comm)}
    for number in sorted(set.intersection(*msh.comm.allgather(abandoned))):
        orphan = _orphans.pop(number)
        orphan.clean_up()
        orphan.comm.destroy()
    if msh not in _of_mesh:
        _of_mesh[msh] = Lease(msh)
    _of_mesh[msh].clean_up()
    return _of_mesh[msh]
