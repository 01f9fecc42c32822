"""The tables by which the service keeps the time.

A participant's rows here are written under their lock, or while nobody else can be at them.
"""
