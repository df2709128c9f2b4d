"""Replay: known routes at every element pair, solved only where that changes the answer."""
