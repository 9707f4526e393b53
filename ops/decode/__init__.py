"""The tiles of a decoder's step, which has at most `MAX_ROWS` tokens."""
