"""What the benchmark scripts share: data, problems, peers, timing and reports."""
