"""Makes a pass of the user's own epoch. Private."""
