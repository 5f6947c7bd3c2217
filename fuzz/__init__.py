"""Coverage-guided fuzzing of the gateway's own parsers. See docs/contributing/fuzzing.md."""
