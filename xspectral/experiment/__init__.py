"""The experiment files of Pyramid's CSV workflow: convert, gui and graph."""
