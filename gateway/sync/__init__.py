"""What the gateway asks providers on its own: audience sizes, and what was really delivered."""
