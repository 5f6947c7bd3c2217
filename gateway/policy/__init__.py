"""What the policies ask of a call. Pure: a subject and `now` go in; checks come out, and from them blocks."""
