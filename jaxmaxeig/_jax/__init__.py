"""What JAX needs: pytrees, control flow, batching, and work outside a trace."""

from .control import any_member, if_any
from .namespace import barrier, stop_gradient, xp
from .tree import is_concrete, pytree, static
