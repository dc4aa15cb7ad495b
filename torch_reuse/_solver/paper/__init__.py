"""The paper's own parts for APP."""
