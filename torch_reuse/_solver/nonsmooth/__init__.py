"""Sub-problems whose penalty has kinks."""
