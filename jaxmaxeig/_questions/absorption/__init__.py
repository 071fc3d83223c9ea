"""Mean lifetimes, rewards and hitting probabilities."""
