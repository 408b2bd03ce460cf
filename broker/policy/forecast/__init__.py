"""What a programme can promise: the kW that its schools are expected to deliver, and the kW that is firm.

The firm figure is 1.28 standard deviations below the expected one. The deviation holds what is not yet known, what all
schools share in one event, and each school's own chance, so groups' firm figures add up to less than the programme's.
"""
