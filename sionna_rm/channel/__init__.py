"""From paths, arrays and patterns to impulse responses, frequency responses and taps."""
