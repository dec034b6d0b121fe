"""From temperature to reading: where readings are, how the instrument alters them, their noise and faults."""
