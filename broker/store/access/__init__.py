"""Who may connect or log in, who was refused, and who changed what."""
