"""The shapes of the arrays in the solvers' mathematics.

Every such function takes many problems at once, side by side on the last axis, which is what lets a processor's vector
units work on 15 × 15 matrices. Only the drivers in `backend` call them. Everywhere else the batch is the first axis,
and the annotation `Batch[...]` says so.
"""

from jaxtyping import Array, Bool, Float

PerUser = Float[Array, "user batch"]
"""One number for each user, or for the stream that serves it."""
PerPair = Float[Array, "user user batch"]
"""One number for each receiver and each stream."""
PerConstraint = Float[Array, "constraint batch"]
"""One number for each power constraint."""
PerProblem = Float[Array, " batch"]
UserMask = Bool[Array, "user batch"]
ProblemMask = Bool[Array, " batch"]
ConstraintMask = Bool[Array, "constraint batch"]
