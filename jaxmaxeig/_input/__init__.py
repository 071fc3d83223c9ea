"""Reading the caller's arrays: their shapes, types and labels."""
