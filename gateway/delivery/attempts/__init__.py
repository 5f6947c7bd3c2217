"""One attempt at a provider, and what governs the next: retries, the breaker and back-offs."""
