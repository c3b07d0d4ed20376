"""Speed beside peers, at matched accuracy. Run `python -m benchmarks [TOPIC ...]`."""
