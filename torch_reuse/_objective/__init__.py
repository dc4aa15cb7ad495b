"""Losses, penalties and their evaluation on rows. Private."""
