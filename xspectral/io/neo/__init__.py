"""The files of acquisition systems, through Neo."""
