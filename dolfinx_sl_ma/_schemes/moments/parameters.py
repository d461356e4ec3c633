"""The constants that shape the result of the moment scheme (docs/method.md).

Lengths are in edges of the mesh, and steps are fractions of the solution's range. docs/constants.md
says what halving and doubling each constant does.
"""

# On triangles the base lines are short and long by turns. Short ones are the more accurate, and
# long ones reach the more anisotropic B.
SHORT_BASE_LENGTH = 1.0
LONG_BASE_LENGTH = 1.4
# An arm that ends midway between two nodes, e apart, gives M an eigenvalue of (e/2k)². So on edges
# of up to √2, lines of length k reach every B whose least eigenvalue exceeds (REACH/k)². A B out
# of reach leaves an error that does not fall with h.
REACH = 0.7
# A bundle of level n is 2ⁿ times this long. The ends of its lines are then half an edge apart.
BUNDLE_LENGTH = 1.2
# A bundle turns if it is off by this many spacings of its lines. Over ½, so that it cannot dither.
OFF_CENTRE = 0.75
# It does not grow while it is off by more than this, or it would get stuck in a wrong direction.
OFF_TARGET = 1.5
# It shrinks only if it is too long by this factor. Otherwise it could swing between two levels.
SHRINK_MARGIN = 1.4
# With f = 0, a bundle that is on target skips a level if it has more than these to go.
LEVELS_TO_SKIP = 3
# All lines of a node mix freely if half the trace of its bundle's moment exceeds this, as for arms
# of six edges. With so thin a B the bias is slight, and beside a singular boundary it reaches more.
FREE_MOMENT = 10.0

# On tetrahedra all base lines have this length.
SOLID_BASE_LENGTH = 1.2
# The ends of a bundle's lines are this far apart, across the sharpest bend.
SOLID_SPACING = 0.5
# A bundle is laid anew when it can grow by this factor. Less is not worth a Newton step.
SOLID_GROWTH = 1.2
# This much of a fixed Hessian is added to v's, or rounding would set the axes where v is flat.
AXES_TIE_BREAKER = 1e-3
# The costs of a node's lines vary by this fraction, or rounding would choose among equal ones.
COST_TIE_BREAKER = 1e-2

# The first lines are laid after a step below SMALL_STEP. From step FIRST_STEPS on, MODERATE_STEP
# will do, since a degenerate problem converges slowly on short lines.
SMALL_STEP = 1e-2
MODERATE_STEP = 0.3
FIRST_STEPS = 3
# The lines have settled when a step is below this over n², for n cells across the domain. That is
# well below an interpolation error.
SETTLED = 0.02
# A few nodes may never settle. Moves beyond log₂ n² plus these gain nothing. A warm start has one
# move fewer for each level that its bundles have reached.
SPARE_MOVES = 4
# The lines of a guess are kept if the first step is below this. After larger changes they may get
# stuck: on random problems, steps of up to 0.1 could double the error.
GOOD_GUESS = 0.03
# Long lines on less than this fraction of the domain hardly show in the result.
NEGLIGIBLE_AREA = 0.01
# With these Krylov tolerances the lines hardly depend on the partition. The second is for
# tetrahedra, and for problems where f vanishes at a node.
KRYLOV_RTOL = 1e-5
KRYLOV_RTOL_IF_DEGENERATE = 1e-7

# A node gets a subgradient row if the error of its lines, by `gathering`, exceeds this fraction of
# the largest sag of a base line. Smooth solutions mostly stay below. On tetrahedra the lines are
# more accurate beside that sag, and those rows dearer.
TOLERATED = {2: 0.4, 3: 1.2}
# A base line that is not active counts with this fraction of its sag. Until the long lines have
# grown, it stands for them.
IDLE_SAG = 0.5
# In local coordinates f is about four sags where u is round. Below this many it counts ever less.
FAINT = 0.08
# Those rows are chosen anew if a node without one exceeds that error by this factor, or if their
# number is off by it. Smaller changes are not worth their Newton steps.
OVERDUE = 2.0

# Where f = 0, about this times √N of the N nodes are compared with the convex envelope. If one lies
# above it by the fraction of the largest sag of a base line, about an interpolation error, all get
# chords. The ends of the chords may then sink in turn, so the test is repeated.
SAMPLES = 2.0
ABOVE_ENVELOPE = 0.12
MAX_TESTS = 4

# Transport: the boundary rule of second order is given up after so many steps.
SECOND_ORDER_STEPS = 50
