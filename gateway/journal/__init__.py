"""Messages and their charges in the store. Delivery, people and sync all change them through here."""
