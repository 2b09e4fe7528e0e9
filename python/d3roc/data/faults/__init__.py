"""What a model shows to be wrong with a recording: glitches, a delay, units."""
