"""What a solve is asked and what it gives: options, statuses, results, and the loop between."""

from .iteration import iterate, twice
from .result import Eigenpair, History, Result
from .solution import OffSupport, Options, Progress, Solution
from .status import PENDING, Status, first_of, is_ok
