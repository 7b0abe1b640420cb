"""An experiment file: its keys, its expressions and the files that it names."""
