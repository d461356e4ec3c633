"""What the paper's experiments, the benchmarks and the tests share. Not part of the package."""
