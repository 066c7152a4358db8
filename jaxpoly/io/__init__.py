"""Reading series and curves, and writing results."""
