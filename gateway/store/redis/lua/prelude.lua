-- The start of every script. It reads what `Arguments` in arguments.py writes.
--
-- KEYS is the namespace's hash tag; then the records, the sets and the ledgers, each in its *slot*; then the second
-- key of each set and ledger. A script may touch no other. ARGV is the values of records, then the head, then the
-- request. Those two are MessagePack arrays.

local call, floor, ceil, min, max, unpack = redis.call, math.floor, math.ceil, math.min, math.max, unpack
local KEYS, ARGV = KEYS, ARGV
local now, format, record_count, set_count, ledger_count = unpack(cmsgpack.unpack(ARGV[#ARGV - 1]))
local request = cmsgpack.unpack(ARGV[#ARGV])

-- The request numbers each kind from 1. Add these to get a slot, which is an index of KEYS.
local RECORDS, SETS, LEDGERS = 1, 1 + record_count, 1 + record_count + set_count
local SECOND_KEY = set_count + ledger_count -- add this to a slot

local MOST_ARGUMENTS = 1000
local EMPTY = {} -- never written to
local NEVER = 9999999999999
local SLACK = 30000 -- things are kept this much too long, for a gateway whose clock is behind
local GRACE = 900000 -- and the server keeps a key this much longer still, in case its own clock steps forward

-- For each slot, what its key held at the start if that was a string, or else false.
local strings = call('MGET', unpack(KEYS, 1, min(MOST_ARGUMENTS, LEDGERS + ledger_count)))
for first = MOST_ARGUMENTS + 1, LEDGERS + ledger_count, MOST_ARGUMENTS do
  local part = call('MGET', unpack(KEYS, first, min(first + MOST_ARGUMENTS - 1, LEDGERS + ledger_count)))
  for index = 1, #part do
    strings[first + index - 1] = part[index]
  end
end

local spans = {} -- as text, which is slow to make; a batch has few that differ

-- Expiry is judged by `now`. The server's own only reclaims space, so it is given a span, never a moment.
local function lifetime(expires)
  local left = expires - now
  spans[left] = spans[left] or string.format('%d', max(left, 0) + SLACK + GRACE)
  return spans[left]
end

-- `...` is more options of SET.
local function set_until(key, value, expires, ...)
  if expires >= NEVER then
    return call('SET', key, value, ...)
  end
  return call('SET', key, value, 'PX', lifetime(expires), ...)
end

local function keep_until(key, expires)
  if expires >= NEVER then
    call('PERSIST', key)
  else
    call('PEXPIRE', key, lifetime(expires))
  end
end
