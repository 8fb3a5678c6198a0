"""Link prediction: from the model's predictive distribution and pair memory to ranked forecasts.

A `Network` holds all that is known, and a `Scorer` reads it to give pairs their probabilities.
`candidates` chooses the pairs that are worth scoring, and `ranking` keeps each source's best in
`lists`. The default scorer, `scorers.blend`, describes a pair by its `features`, which come from
the models and from the decayed counters in `memory`, and weighs them as `blend` has learned.
`level` sets how many links should come true, and `calibration` corrects their probabilities.

When the window closes, `accuracy` scores its forecast and `sampling` draws the examples that the
blend learns from. `floods` keeps what is far out of the ordinary from being learned, and `silence`
decides what becomes of inactive vertices. `births` forecasts the number of new vertices,
`leaders` finds each community's most prominent vertices, and `groups` divides them all into groups.

This package is private.
"""
