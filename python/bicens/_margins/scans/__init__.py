"""These modules test many added columns against one fit, as in a genome-wide scan."""
