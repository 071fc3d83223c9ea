"""The default method: its two passes, and all of their stages but Noda's iteration."""
