"""What a user's model and criterion are: tracing, heads, tails and tokens."""
