"""What the benchmark compares bayesfilm with."""
