"""Newton's method by coordinate descent, for wide sparse rows that are all in the cache."""
