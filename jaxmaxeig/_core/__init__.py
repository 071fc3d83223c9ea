"""What a solve is asked and what it gives: options, statuses, results, and the loop between."""

from .iteration import Options, Progress, Solution, if_many, iterate, twice
from .result import Eigenpair, History, Result
from .status import PENDING, Status
