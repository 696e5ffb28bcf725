"""Random numbers, vector maths and variates, compiled to work on a tile of paths at once."""
