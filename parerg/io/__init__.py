"""Files: matrices, results and checkpoints."""
