"""The optimum on the plain binary cube, from its formula."""
