"""Reading option quotes as vendors publish them: `sources` give rows, `layout` entries, and `quotes` numbers."""
