-- The size of a set.

local slot = SETS + request[1]
if strings[slot] then
  return lone_member(strings[slot]) and 1 or 0
end
return call('ZCOUNT', select(2, set_keys(slot)), now + 1, '+inf')
