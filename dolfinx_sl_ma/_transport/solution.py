"""The solution of a transport problem, whichever scheme has found it."""

from collections.abc import Callable
from typing import NamedTuple

from .._base.arrays import Floats


class Solution(NamedTuple):
    """The arrays have a row for each owned node.

    Attributes:
        u: The potential, up to a constant.
        gradient: The transport map.
        distance: W₂.
        inverse: From points of the target to where their mass comes from. Collective.
        high_order: Whether the moment scheme's boundary rule of second order was solved, and why.
    """

    u: Floats
    gradient: Floats
    distance: float
    inverse: Callable[[Floats], Floats]
    high_order: tuple[bool, str]
