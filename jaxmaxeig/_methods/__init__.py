"""From a `Problem` to its eigenpair. Nothing here knows which form it has."""
