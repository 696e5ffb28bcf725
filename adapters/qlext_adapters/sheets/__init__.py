"""Reading option quotes as vendors publish them and people save them.

A source (`sources`) becomes rows of text. Its header (`header`) says whether they are a list (`lists`) or a matrix
(`matrices`), and either becomes a `table` with one entry a quote. `sheet` takes that to plain numbers.
"""
