"""Raise alarms for what `forecast.surprises` finds, by the ids of the vertices.

    watch       follows one window of one network, and reports the cases that become surprising
    wording     puts such a case into the fields of a message, with its reasons
    account     decides which are published: one for each incident, and no more than the rate
    desk        keeps the watches and the accounts of all an updater's networks

What a network learns from a window depends only on its events and on the ids that are ignored. What
is published also depends on the order in which the events came, and is kept in the account alone.
"""
