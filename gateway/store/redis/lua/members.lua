-- Part of a set. Answers nil while expired members remain, so that other work gets a turn in between.
-- A lone member is given whatever the bounds, since Lua compares text by the server's locale.

local slot, lowest, highest, limit, reverse = SETS + request[1], unpack(request, 2)
local members, expiries = set_keys(slot)
if strings[slot] then
  return { (lone_member(strings[slot])) }
elseif purge_for_reading(members, expiries) then
  return false
elseif reverse then
  return call('ZREVRANGEBYLEX', members, highest, lowest, 'LIMIT', '0', limit)
end
return call('ZRANGEBYLEX', members, lowest, highest, 'LIMIT', '0', limit)
