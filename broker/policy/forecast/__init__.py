"""What a programme can promise: the kW that its schools are expected to deliver, and the kW that is firm."""
