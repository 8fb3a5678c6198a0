"""Find the pairs and the vertices whose activity in a window is surprising.

A case is one pair or one vertex in one window. It can surprise by two signs: by *who* it met, which
is judged by the forecast, and by *how much* it did, which is judged by its own past.

    tally       counts what each case has done so far, as the window's events come
    usual       remembers how much each case usually does
    conformal   turns a score into a p-value, by the scores of recent windows
    detector    scores the two signs, joins them, and learns from a window that has closed

Nothing here knows an id, or decides what is published; `pipeline.alarms` does that.
"""
