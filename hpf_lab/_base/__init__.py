"""What every layer needs: errors, units, times, progress and versioned JSON."""
