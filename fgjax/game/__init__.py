"""The Fenchel game: its seats, its one round, and the certificate that a run leaves behind."""
