"""The tone's frequency and strength."""
