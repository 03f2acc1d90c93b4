"""What every benchmark shares: its command line, its tables, timed processes, and runs that resume."""
