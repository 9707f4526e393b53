"""The timing model: it predicts a B200's time for any kernel from its PTX."""
