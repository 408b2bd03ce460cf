"""Decides which readings to believe. `step.validate` is the way in; the other modules hold its rules.

These are real, and must stay measured:

- a deep shed of up to four hours, and its rebound; a shed to zero, if the load is within 1.25 times the capacity;
- a holiday, the start of term, and all the cooling switched on at once, up to 1.3 times the usual peak;
- export that sets in by degrees, as under solar panels;
- zeros on a meter that serves only the air conditioners, once it has come to rest on three days;
- the utility's own meter data, imported as the authority, unless it is absurd.

A fall to a tenth is doubted once it has outlasted a shed and is under 40% of the nightly load. A freeze of more than 96
slots stays unknown. Of four or more separate meters, one that equals the sum of the rest makes the points unclear.
"""
