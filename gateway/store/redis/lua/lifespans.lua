-- A message's id begins with the moment when it was made. So ids that all last equally long from that moment expire
-- in the order in which they sort, and need no expiry each. From format 2, a large set of them has a *lifespan*, and
-- a member that is not in `x:` expires that long after it was made. Any other is in `x:` as usual.
--
-- The lifespan is the last entry of `x:`, scored +inf: a byte that no text has, the span, `swept`, then `cursor`.
-- Every member up to `cursor` is in `x:`, and no id that was made after the moment `swept` sorts before it.

local LIFESPAN = '\255'
local LARGE_SET = 128 -- the server packs a smaller one tightly
local SAMPLE = 8 -- how many of the newest members must agree, so that an odd one does not decide for the rest
local ID_START = '^(' .. string.rep('[0-9a-f]', 8) .. ')%-(' .. string.rep('[0-9a-f]', 4) .. ')%-'

-- Nil if it is not an id.
local function made_at(member)
  local high, low = string.match(member, ID_START)
  return high and tonumber(high, 16) * 65536 + tonumber(low, 16)
end

local function id_start(moment)
  return string.format('%08x-%04x', floor(moment / 65536), moment % 65536)
end

local function read_lifespan(expiries)
  local entry = call('ZRANGE', expiries, '-1', '-1')[1]
  if entry and string.sub(entry, 1, 1) == LIFESPAN then
    local span, swept, rest = struct.unpack('>dd', entry, 2)
    return { entry = entry, span = span, swept = swept, cursor = string.sub(entry, rest) }
  end
end

local function write_lifespan(expiries, lifespan)
  local old = lifespan.entry
  lifespan.entry = LIFESPAN .. struct.pack('>dd', lifespan.span, lifespan.swept) .. lifespan.cursor
  call('ZADD', expiries, '+inf', lifespan.entry)
  if old then
    call('ZREM', expiries, old)
  end
end

local function follows(lifespan, member, expires)
  local made = expires - lifespan.span
  return made > lifespan.swept and made == made_at(member)
end

local function adopt_lifespan(members, expiries)
  if call('ZCARD', members) < LARGE_SET then
    return
  end
  local newest, span = call('ZRANGE', members, -SAMPLE, '-1'), nil
  for index, expires in ipairs(call('ZMSCORE', expiries, unpack(newest))) do
    local made = made_at(newest[index])
    if not (made and expires) or (span and expires - made ~= span) then
      return
    end
    span = expires - made
  end
  write_lifespan(expiries, { span = span, swept = -1, cursor = '' })
  call('ZREM', expiries, unpack(newest))
end

-- Looks at up to `limit` members that are older than the lifespan. Returns whether there may be more.
local function purge_by_lifespan(members, expiries, lifespan, limit)
  local through = max(now - lifespan.span, -1)
  limit = min(limit, MOST_ARGUMENTS)
  local old = call('ZRANGEBYLEX', members, '(' .. lifespan.cursor, '(' .. id_start(through + 1), 'LIMIT', '0', limit)
  if #old > 0 then
    local expired = {}
    for index, own_expiry in ipairs(call('ZMSCORE', expiries, unpack(old))) do
      if not own_expiry then
        expired[#expired + 1] = old[index]
      end
    end
    if #expired > 0 then
      call('ZREM', members, unpack(expired))
    end
    lifespan.swept, lifespan.cursor = max(lifespan.swept, through), old[#old]
    write_lifespan(expiries, lifespan)
  end
  return #old == limit
end

-- Once no member follows it, the set is free to adopt another, or to vanish.
local function drop_unused_lifespan(members, expiries, lifespan)
  if call('ZCARD', members) < call('ZCARD', expiries) then
    call('ZREM', expiries, lifespan.entry)
    return true
  end
end
