"""Score tests of many added columns against one fit, as in a genome-wide scan."""
