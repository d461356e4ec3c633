"""Recover the gradient and the Hessian of a solution at the nodes."""

import numpy as np

from .._base.arrays import Floats
from .._equations.recovery import Recovery
from .._mesh.nodes import Nodes


def recovered(nodes: Nodes, values: Floats, order: int) -> Floats:
    """Differentiate values, or rows of them, at the owned nodes `order` times. Collective.

    Each derivative adds an axis. A second derivative is the recovered gradient of the first, which
    smooths it more than the fitted quadratic's own Hessian would. It is made symmetric.
    """
    recovery = Recovery(nodes)
    try:
        for _ in range(order):
            columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
            gradients = np.stack([recovery.gradient(column) for column in columns], axis=1)
            values = gradients.reshape(*values.shape, nodes.dimension)
    finally:
        recovery.destroy()
    return (values + values.mT) / 2 if values.ndim == 3 else values
