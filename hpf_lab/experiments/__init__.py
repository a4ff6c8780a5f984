"""Measurement scripts. They see a station through the three roles and its `Setup` alone."""
