"""One class a penalty."""
