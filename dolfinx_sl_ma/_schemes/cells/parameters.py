"""The constants that shape the cell scheme's result and its steps. Masses are fractions of all."""

# The solve ends when so little mass is misplaced, and no cell lacks or exceeds its site's mass by
# more than these fractions of it.
TOLERANCE = (1e-7, 1e-2, 1e-2)
# The same for each stage of the continuation.
STAGE_TOLERANCE = (0.1, 0.5, float("inf"))
# A step leaves each cell this fraction of its mass, or of its site's if that is less.
LEAST_FRACTION = 0.1
MAX_HALVINGS = 30
KRYLOV_RTOL = 1e-3

# Sites below this fraction of the mean mass get no cell.
LIGHTEST = 1e-10
# The first blur, as a fraction of the box, and the last, as a fraction of an average cell.
WIDEST_BLUR, NARROWEST_BLUR = 1 / 4, 1 / 16
# Each stage keeps this fraction of the last one's density, so no cell loses more than the rest.
KEPT = 1 / 4
# So much mass stays spread over the whole box, which links the parts of a density that has several.
FLOOR = 1e-8
