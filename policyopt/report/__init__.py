"""Results for people: the printed answer, the plots and the page."""
