"""The trial on measured schools: the load is measured, and the response is modelled. Run: python -m benchmarks.trial

Portfolios    The 23 schools; 10 drawn from them; and 115 made of five copies, 0 to 4 weeks apart.
A period      New schools that know only 120 days of readings from their own term. Eight one-hour events on days drawn
              from the 16 busiest of May and June, starting on a quarter hour from 10:00 to 15:00, with 10 minutes'
              notice.
Policy        `shed` of `taipower-schools`, on a calendar of plain weekdays. It is not told the lags.
Schools       Capacity is 25 to 30% of usual load. The target is 60% of the capacity of those open; a shut school opts
              out. None sheds more than half its load. Summer breaks are model-labelled, from the load.
Lag           Each school's own, from 1 to 8 minutes: half dead time, half a time constant. Quick ones take 0.5 to 2.
Failures      A fifth in each event: a third opt out, on receipt or at a random minute; a third are silent; a third
              deliver half. In half of the events all deliver 5 to 20% less. Each school's effort varies by 4%.
Readings      Every 15 minutes, up to 2 minutes late; 2% an interval later still, and 1% never. For an hour afterwards,
              load is higher by 40% of the shed.
Pre-cooling   Every school draws 30% more from the notice to the start.
Fixed margin  The same schools and failures, asked once. The best is picked afterwards, from 0 to 50% in steps of 5.
Jain's index  Of the energy shed in a period, for each kW of capacity and each event for which the school was open.
Seeds         0 to 5, and from 6 for the forecast. Tuning used other seeds, on the same schools and months.

The hour falls short mostly in a portfolio's first event, and when a common loss needs more than the capacity left.
"""
