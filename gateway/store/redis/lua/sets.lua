-- A set is two sorted sets of the same members: `s:` in lexical order, and `x:` scored by expiry.

local function set_keys(name)
  return namespace .. 's:' .. name, namespace .. 'x:' .. name
end

-- Removes up to `limit` expired members. Returns whether there may be more.
local function purge(members, expiries, limit)
  local expired = call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', '0', limit)
  if expired[1] then
    call('ZREM', members, unpack(expired))
    call('ZREM', expiries, unpack(expired))
  end
  return #expired == limit
end

local function keep_for_last_member(members, expiries)
  local expires = tonumber(call('ZRANGE', expiries, '-1', '-1', 'WITHSCORES')[2])
  if expires then
    keep_until(members, expires)
    keep_until(expiries, expires)
  end
end

local function add_member(name, member, expires)
  local members, expiries = set_keys(name)
  local left = call('PTTL', members) -- -2 for a new set, -1 for one that is kept for ever
  call('ZADD', members, '0', member)
  call('ZADD', expiries, expires, member)
  if left ~= -2 then
    purge(members, expiries, 16) -- more than are added, so a set that never goes idle stays bounded
  end
  if left < expires - now + GRACE + SLACK / 2 and not (left == -1 and expires >= NEVER) then
    keep_for_last_member(members, expiries)
  end
end

local function remove_member(name, member)
  local members, expiries = set_keys(name)
  local expires = call('ZSCORE', expiries, member)
  call('ZREM', members, member)
  call('ZREM', expiries, member)
  if expires and tonumber(expires) >= NEVER then
    keep_for_last_member(members, expiries)
  end
end

local function front(name)
  local members, expiries = set_keys(name)
  if call('EXISTS', members) == 0 then
    return {}
  end
  repeat until not purge(members, expiries, 1000)
  return call('ZRANGE', members, '0', '1')
end
