"""What the policies ask of a call. Pure: a subject and `now` go in; demands and a verdict come out."""
