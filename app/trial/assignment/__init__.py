"""Who gets what: the record of rules, availability, the probability and the draws."""
