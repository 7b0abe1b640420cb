"""Tables of signals and events in text files, as people really save them."""
