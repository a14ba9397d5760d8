"""The OCPP gateway. It reads the outbox, writes the inbox, and never opens the store."""
