"""One folder per model; the modules beside them hold maths that several models share."""
