"""The study designs. Each turns its rows into a `Moment`, from which every table follows."""
