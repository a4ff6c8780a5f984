"""Building a shot: pulses, the herald and the loop's offsets."""
