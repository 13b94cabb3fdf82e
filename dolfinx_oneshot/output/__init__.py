"""What comes out: the result, its uncertainty, files, plots, progress and checkpoints."""
