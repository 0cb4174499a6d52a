"""The bootstrap's report: its content, and its rendering as text and as HTML."""
