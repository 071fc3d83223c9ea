"""What JAX needs: pytrees, control flow, batching, and work outside a trace.

These facts about XLA on a CPU explain the barriers. None affects a result beyond rounding.

- A loop with no matrix product or long reduction in it becomes one serial kernel. That suits a
  sweep along a band, but not a sparse product.
- Outside such a loop, small kernels are handed between threads, which can cost a third of their
  time. A loop of more than about 90 kernels is not made serial.
- Equal kernels outside such loops are compiled once.
- A long reduction is up to 30 times slower if it computes its own operand, even by one addition. A
  short one is computed again for every entry that uses it.
- A loop over 32 members or fewer is unrolled, and an update in place is then not vectorised. So a
  chunk of small dense matrices has at least 48.
- Each kernel takes about as long to compile, whatever the size of its arrays. A kernel has one
  result, so each field of a loop's state costs one, and a wide number two. Only a reduction can
  have several, as that of `Wide.sum` does.
- A product that sums over all the states runs on one core, unless it is cut into tiles.
- Work that does not depend on a loop's state is moved out of it, even if the loop never runs.
- Working memory beyond 32 MB comes fresh from the system in each call, at up to a millisecond for
  each megabyte that is touched. One array fewer can save more than one pass fewer.
"""

from .control import any_member, if_any
from .namespace import barrier, stop_gradient, xp
from .tree import is_concrete, pytree, static
