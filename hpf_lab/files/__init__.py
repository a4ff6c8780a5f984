"""Reading and writing the files that users edit: station files and feedback tables."""
