"""Signal in; signal or coefficients out."""
