"""Shows results to people: as text, notebook displays, figures and the HTML report."""
