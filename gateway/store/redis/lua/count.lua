-- The size of a set. One with a lifespan must be purged first, and answers nil until it is, as in members.lua.

local slot = SETS + request[1]
if strings[slot] then
  return lone_member(strings[slot]) and 1 or 0
end
local members, expiries = set_keys(slot)
if read_lifespan(expiries) then
  return not purge_for_reading(members, expiries) and call('ZCARD', members)
end
return call('ZCOUNT', expiries, now + 1, '+inf')
