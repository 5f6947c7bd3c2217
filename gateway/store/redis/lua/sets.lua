-- A set is two sorted sets of the same members: `s:` in lexical order, and `x:` scored by expiry.
-- A large set of ids leaves most of them out of `x:` (lifespans.lua).
--
-- Most sets never have a second member. From format 2, such a lone member is a string under `s:`, written as a
-- record is. A gateway that knows only format 1 gets an error from it, and does not take the set for empty.

local changed_sets = {} -- for each slot, its members' new expiries; false to remove

local function set_keys(slot)
  return KEYS[slot], KEYS[slot + SECOND_KEY]
end

-- With its expiry; or nothing, if that has passed.
local function lone_member(stored)
  local expires = struct.unpack('>d', stored)
  if expires > now then
    return string.sub(stored, 9), expires
  end
end

local function call_in_parts(command, key, arguments)
  for first = 1, #arguments, MOST_ARGUMENTS do
    call(command, key, unpack(arguments, first, min(first + MOST_ARGUMENTS - 1, #arguments)))
  end
end

-- Removes up to `limit` expired members. Returns whether there may be more.
local function purge(members, expiries, limit, lifespan)
  local has_more = lifespan and purge_by_lifespan(members, expiries, lifespan, limit)
  local expired = call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', '0', limit)
  call_in_parts('ZREM', members, expired)
  call_in_parts('ZREM', expiries, expired)
  return has_more or #expired == limit
end

local function purge_for_reading(members, expiries)
  local lifespan = read_lifespan(expiries)
  local has_more = purge(members, expiries, 1000, lifespan)
  if lifespan then
    drop_unused_lifespan(members, expiries, lifespan)
  end
  return has_more
end

local function change_sorted_sets(members, expiries, changes)
  local left = call('PTTL', members) -- -2 for a new set, -1 for one that is kept for ever
  local lifespan = read_lifespan(expiries)
  local in_order, by_expiry, followers, removed, size, latest = {}, {}, {}, {}, 0, 0
  for member, expires in pairs(changes) do
    if expires then
      in_order[size + 1], in_order[size + 2] = '0', member
      if lifespan and follows(lifespan, member, expires) then
        followers[#followers + 1] = member
      else
        local at = #by_expiry
        by_expiry[at + 1], by_expiry[at + 2] = expires, member
      end
      size, latest = size + 2, max(latest, expires)
    else
      removed[#removed + 1] = member
    end
  end
  if left == -2 and size == 0 then
    return
  end
  call_in_parts('ZADD', members, in_order)
  call_in_parts('ZADD', expiries, by_expiry)
  call_in_parts('ZREM', expiries, followers)
  call_in_parts('ZREM', members, removed)
  call_in_parts('ZREM', expiries, removed)
  if left ~= -2 and size > 0 then
    purge(members, expiries, 8 * size, lifespan) -- more than are added, so a set that never goes idle stays bounded
  end
  if lifespan and drop_unused_lifespan(members, expiries, lifespan) then
    lifespan = nil
  end
  if left < max(latest - now + GRACE + SLACK / 2, 0) then
    local expires
    if lifespan then -- `x:` does not know the last expiry, so the set's life can only be extended
      expires = left ~= -1 and latest
    else
      expires = tonumber(call('ZRANGE', expiries, '-1', '-1', 'WITHSCORES')[2])
    end
    if expires then
      keep_until(members, expires)
      keep_until(expiries, expires)
    end
  end
  if format >= 2 and not lifespan and size > 0 and made_at(in_order[2]) then
    adopt_lifespan(members, expiries)
  end
end

local function save_set(slot, changes)
  local members, expiries = set_keys(slot)
  if strings[slot] then
    local member, expires = lone_member(strings[slot])
    if member and changes[member] == nil then
      changes[member] = expires
    end
    call('DEL', members)
    strings[slot] = false
  end
  local member, expires = next(changes)
  if expires and format >= 2 and not next(changes, member) then
    local lone = struct.pack('>d', expires) .. member
    if set_until(members, lone, expires, 'NX') then
      strings[slot] = lone
      return
    end
  end
  change_sorted_sets(members, expiries, changes)
end

local function change_member(slot, member, expires)
  if changed_sets[slot] then
    changed_sets[slot][member] = expires
  else
    changed_sets[slot] = { [member] = expires }
  end
end

local function save_sets()
  for slot, changes in pairs(changed_sets) do
    save_set(slot, changes)
  end
end

local function front(slot)
  if changed_sets[slot] then
    save_set(slot, changed_sets[slot])
    changed_sets[slot] = nil
  end
  local members, expiries = set_keys(slot)
  if strings[slot] then
    return { (lone_member(strings[slot])) }
  elseif call('EXISTS', members) == 0 then
    return EMPTY
  end
  repeat until not purge_for_reading(members, expiries)
  return call('ZRANGE', members, '0', '1')
end
