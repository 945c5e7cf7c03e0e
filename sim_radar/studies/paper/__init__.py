"""The results figures of Wei and Hero's paper, redrawn from our own trials."""
