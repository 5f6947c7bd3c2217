-- The size of a set.

local _, expiries = set_keys(request[2])
return call('ZCOUNT', expiries, now + 1, '+inf')
