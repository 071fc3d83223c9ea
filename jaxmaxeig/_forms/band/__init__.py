"""The forms that are built on a band, and the eliminations that they share."""
