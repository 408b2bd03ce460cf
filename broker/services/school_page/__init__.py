"""What a school sees and does on its own page."""
