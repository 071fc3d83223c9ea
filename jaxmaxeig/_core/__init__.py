"""What everything rests on: numbers, the loop, batching, statuses and results."""

from .iteration import Options, Solution, any_member, if_any, iterate, twice
from .result import Eigenpair, History
from .status import PENDING, Status
from .tree import is_concrete, pytree, static
from .wide import Number, Wide
