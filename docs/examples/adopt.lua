-- Moves a plain INCR key that holds a not yet flushed delta into a counter, in one atomic step.
-- redis-cli --eval adopt.lua OLD_KEY '{problems:1001}:like_count'
local delta = redis.call('GET', KEYS[1])
if not delta then return 0 end
-- First, so that a refusal leaves the old key as it is.
redis.call('COUNTER.INCR', KEYS[2], delta)
return redis.call('DEL', KEYS[1])
