-- Part of a set. Answers nil while expired members remain, so that other work gets a turn in between.

local _, name, lowest, highest, limit, reverse = unpack(request)
local members, expiries = set_keys(name)
if purge(members, expiries, 1000) then
  return false
elseif reverse then
  return call('ZREVRANGEBYLEX', members, highest, lowest, 'LIMIT', '0', limit)
end
return call('ZRANGEBYLEX', members, lowest, highest, 'LIMIT', '0', limit)
