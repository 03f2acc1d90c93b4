"""Results for people: the printed answer and the plots."""
