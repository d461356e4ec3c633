"""The constants that shape a moved mesh."""

from typing import NamedTuple


class Weights(NamedTuple):
    """The factors μ on the cells' distortion and ν on their rotation, in the energy."""

    distortion: float
    rotation: float = 0.0


# The first stages of a move, which keep the cells round while the nodes are far from their places.
EARLY = Weights(1.0, 0.2), Weights(0.3, 0.2), Weights(0.1, 0.2)
# The choices for the last stage. Cells that may turn crowd into folds along a front, where they
# interpolate badly. But around a hole or a corner they must, so each choice lets them turn more.

FINAL = Weights(0.003, 0.2), Weights(0.003, 0.02), Weights(0.003, 0.0)
# The next choice is taken if the smooth part of ρ − 1 is above this, and above half of the whole.
SMOOTH_DEVIATION = 0.05
# Below this the next move takes the choice before, where that part is some four times as large.
SMOOTH_DEVIATION_TO_GO_BACK = 0.01
# With these weights no cell turns at all, which suits a monitor that varies in one direction.
IRROTATIONAL = Weights(1e-4, 30.0)
# They are preferred while they raise the misfit by less than the first factor, and so the spread by
# 15%. They are given up at once if their first step raises it by more than the second.
IRROTATIONAL_ALLOWANCE, IRROTATIONAL_HOPE = 1.15**2, 5.0
# A move also starts afresh if its misfit is above that of a spread of 0.1, and this many times that
# of the last fresh start. It keeps the new mesh if that is as many times better.
STUCK_FACTOR, STUCK_MISFIT = 2.0, 0.1**2 / 2
# An energy per cell that is mere rounding, also of a monitor in single precision.
NEGLIGIBLE = 1e-13
# The distortion rises steeply beyond this stretch, so that cells stay below about 60:1. If the
# monitor's peak over its mean is larger, that takes its place: it is the stretch in a thin layer.
STRETCH = 38.0
# A stage ends when a step can gain only this fraction of the energy: an early one, and the others.
EARLY_TOLERANCE, TOLERANCE = 0.1, 0.01
# A rule is refined while the monitor's linear interpolant on the rule below misses this fraction
# of its integral. For a smooth monitor the rule's own error is about the square of that.
QUADRATURE_TOLERANCE = 0.05

# The moved boundary stays within this fraction of an edge of each first node. A node can then just
# slide along a polygon that turns by 20°.
EDGE_FRACTION = 0.12
# It also stays within this fraction of the height of its cells, as in a boundary layer.
HEIGHT_FRACTION = 0.25
# The interfaces of a region may sweep over this fraction of its volume.
VOLUME_FRACTION = 0.015
# A node's residual in the barrier is about this times (its distance / what is allowed)².
BARRIER = 0.3
# After the user has deformed the mesh, the first polygon is kept if it can follow the nodes to
# within this fraction of their largest shift, clipped to these fractions of the allowed distance.
FOLLOWING, FOLLOWING_LIMITS = 0.1, (1e-4, 0.05)
