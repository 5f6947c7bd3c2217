"""Coverage-guided fuzzing of the gateway's own parsers. See README.md."""
