"""The nodes and arcs of a graph problem, from the forms in which people hold them."""
