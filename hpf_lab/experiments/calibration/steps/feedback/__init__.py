"""The analog loop and the look-ups."""
