"""One class a loss."""
