"""The service keeps the time: it decides points as a phone would ask, sends texts, takes replies.

Each step is one short transaction under the participant's lock, so any number of instances can
share the work, and a stop waits for no more than it would for a phone.
"""
