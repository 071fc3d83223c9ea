"""The stages of `Auto`. Each takes a `Solution` and answers the pending members that it can."""
