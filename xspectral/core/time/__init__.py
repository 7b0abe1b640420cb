"""Time: its units, the axis of a signal, and what uneven stamps mean."""
