"""EEG and MEG files through MNE, and MNE's own objects."""
