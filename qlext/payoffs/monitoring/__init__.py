"""What a path does at its fixings, and between its nodes."""
