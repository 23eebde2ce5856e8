"""The small neural networks: the names of their inputs, how those are computed, and inference."""
