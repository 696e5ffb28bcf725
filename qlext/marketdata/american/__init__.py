"""From the prices of American options to those of the European options on the same terms, and to their forwards."""
