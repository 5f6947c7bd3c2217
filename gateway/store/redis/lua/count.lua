-- The size of a set.

local members, expiries = set_keys(request[3])
if call('TYPE', members).ok == 'string' then
  return lone_member(members) and 1 or 0
end
return call('ZCOUNT', expiries, now + 1, '+inf')
