"""Newton's method on all rows."""
