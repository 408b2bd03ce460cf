"""What a school would have drawn without an event."""
