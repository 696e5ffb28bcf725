"""The functions on which the value of holding an early-exercise right is regressed."""
