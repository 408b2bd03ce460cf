"""From schools' meters to their load: asking for readings, recording them, and correcting them."""
