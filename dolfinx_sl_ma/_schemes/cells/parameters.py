"""The constants that shape the cell scheme's result and its steps. Masses are fractions of all."""

# The solve ends when so little mass is misplaced, and no cell lacks or exceeds its site's mass by
# more than these fractions of it.
TOLERANCE = (1e-7, 1e-2, 1e-2)
# The same for each stage of the continuation.
STAGE_TOLERANCE = (0.1, 0.5, float("inf"))
# A step leaves each cell this fraction of its mass, or of its site's if that is less.
LEAST_FRACTION = 0.1
MAX_HALVINGS = 30
# The first is tightened towards the second until the linear solver resolves the lightest cell.
KRYLOV_RTOL, TIGHTEST_KRYLOV_RTOL = 1e-3, 1e-9

# The first blur, as a fraction of the box, and the last, as a fraction of an average cell.
WIDEST_BLUR, NARROWEST_BLUR = 1 / 4, 1 / 16
# Each stage keeps this fraction of the last one's density, so no cell loses more than the rest.
KEPT = 1 / 4
# So much mass stays spread over the whole box, which links the parts of a density that has several.
FLOOR = 1e-8
# Sites below this fraction of the mean mass get no cell.
LIGHTEST = 1e-10

# The rest is for sites that stand for a mesh's nodes. A hat function spreads a node's mass further
# than the part of the domain that its Laguerre cell comes from. In one dimension that part has ¾
# of the hat's offset from the node, and half of its variance.
OFFSET, VARIANCE = 3 / 4, 1 / 2
# A node gets no cell if the source there is below the first fraction of its mean. But all such
# nodes together may only have the second fraction of an average node's mass.
FAINT, LEFT_OUT = 1e-4, 0.1
# Nor does it get one if the mesh there is thinner than this fraction of its diameter.
THINNEST = 1e-6
# The target is blurred by so many pixels. The cells of faint nodes lie in thin layers, which
# Newton's method would take across a sharp edge one at a time.
TARGET_BLUR = 1.0
