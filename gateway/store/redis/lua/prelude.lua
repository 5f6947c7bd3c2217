-- The start of every script. KEYS[1] is the namespace's hash tag, with which every key begins.
-- A script may touch only what is in KEYS: `keys_of` in scripts.py lists those of a record, a set and a ledger.
-- ARGV[1] is the request, a MessagePack array that starts with the caller's `now` and the store's format.

local call, floor, ceil, min, max = redis.call, math.floor, math.ceil, math.min, math.max
local namespace = KEYS[1]
local request = cmsgpack.unpack(ARGV[1])
local now, format = request[1], request[2]

local EMPTY = {} -- never written to
local NEVER = 9999999999999
local SLACK = 30000 -- things are kept this much too long, for a gateway whose clock is behind
local GRACE = 900000 -- and the server keeps a key this much longer still, in case its own clock steps forward

-- Expiry is judged by `now`. The server's own only reclaims space, so it is given a span, never a moment.
local function lifetime(expires)
  return string.format('%d', max(expires - now, 0) + SLACK + GRACE)
end

local function set_until(key, value, expires)
  if expires >= NEVER then
    call('SET', key, value)
  else
    call('SET', key, value, 'PX', lifetime(expires))
  end
end

local function keep_until(key, expires)
  if expires >= NEVER then
    call('PERSIST', key)
  else
    call('PEXPIRE', key, lifetime(expires))
  end
end
