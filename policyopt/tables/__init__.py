"""Users' tables and the bundled data, read into ages, matrices and schedules."""
