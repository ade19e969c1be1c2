"""The sweep at T = 0, where each message is the Schmidt states of the star that sends it."""
