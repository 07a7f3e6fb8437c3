-- Counts a view unless this visitor has been seen lately. Replies 1 if it counted.
-- KEYS: the counter; the visitor's marker, with the same hash tag. ARGV: the marker's life in seconds.
if redis.call('EXISTS', KEYS[2]) == 1 then return 0 end
-- The increment comes first, so that a refused one leaves no marker.
redis.call('COUNTER.INCR', KEYS[1])
redis.call('SET', KEYS[2], 1, 'EX', ARGV[1])
return 1
