"""What Python does between bursts: scheduling, progress, checkpoints and other processes."""
