-- How a ledger is stored. Most are short, and cost one SET.
--
-- The head, a string under `l:`, holds:
--   expires  when the last entry does
--   keep     the longest that any entry outlives its stamp
--   edge     entries stamped up to here are in the body; NO_BODY if there is none
--   tail     the few entries after the edge, in order: stamp, weight, stamp, weight...
--   totals   running totals over parts of the body (see fit.lua)
-- The body, a sorted set under `b:`, holds packed (stamp, weight) pairs, scored by stamp.

local NO_BODY = -1
local LONGEST_TAIL, TAIL_AFTER_SPILL = 2 * 8, 2 * 2
local PAIR = '>dd'
-- A total is the SUM of the body's weights stamped in (AFTER, THROUGH], and the OLDEST stamp past AFTER.
local AFTER, THROUGH, SUM, OLDEST = 1, 2, 3, 4

local ledgers = {} -- those this script has opened, by slot

-- Until it has a body, a ledger's `totals` may be EMPTY; and its `tail` until it has an entry.
local function open_ledger(slot)
  local ledger = ledgers[slot]
  if not ledger then
    local expires, keep, edge, tail, totals = 0, 0, NO_BODY, EMPTY, EMPTY
    if strings[slot] then
      expires, keep, edge, tail, totals = cmsgpack.unpack(strings[slot])
    end
    ledger = {
      slot = slot, expires = expires, keep = keep, edge = edge, tail = tail, totals = totals,
      forget = -1, changed = false,
    }
    ledgers[slot] = ledger
  end
  return ledger
end

local function body(ledger)
  return KEYS[ledger.slot + SECOND_KEY]
end

-- An iterator of stamp and weight, which reads only as far as it is taken.
local function entries_after(ledger, after)
  local page, index, page_size, tail, place = {}, 1, 4, ledger.tail, -1
  return function()
    if not page[index] and after < ledger.edge then
      page = call('ZRANGEBYSCORE', body(ledger), after + 1, '+inf', 'LIMIT', '0', page_size)
      index, page_size = 1, min(page_size * 2, 256)
    end
    if page[index] then
      local stamp, weight = struct.unpack(PAIR, page[index])
      index, after = index + 1, stamp
      return stamp, weight
    end
    after = max(after, ledger.edge)
    repeat place = place + 2 until not tail[place] or tail[place] > after
    return tail[place], tail[place + 1]
  end
end

local function reweigh_in_body(ledger, stamp, old, new)
  if new > 0 then
    call('ZADD', body(ledger), stamp, struct.pack(PAIR, stamp, new))
  end
  if old > 0 then
    call('ZREM', body(ledger), struct.pack(PAIR, stamp, old))
  end
  ledger.body_changed = true
  for _, total in pairs(ledger.totals) do
    if stamp > total[AFTER] then
      if stamp <= total[THROUGH] then
        total[SUM] = total[SUM] + new - old
      end
      if total[OLDEST] and stamp <= total[OLDEST] then
        total[OLDEST] = new > 0 and stamp -- false: to be looked up
      end
    end
  end
end

-- A negative weight is a refund, and stops at zero.
local function add_weight(ledger, stamp, weight)
  ledger.changed = true
  if stamp <= ledger.edge then
    local pair = call('ZRANGEBYSCORE', body(ledger), stamp, stamp)[1]
    local old = pair and select(2, struct.unpack(PAIR, pair)) or 0
    local new = max(old + weight, 0)
    if new ~= old then
      reweigh_in_body(ledger, stamp, old, new)
    end
    return
  end
  local tail = ledger.tail
  local place = #tail - 1
  while place > 0 and tail[place] > stamp do
    place = place - 2
  end
  if tail[place] ~= stamp then
    if weight > 0 and tail == EMPTY then
      ledger.tail = { stamp, weight }
    elseif weight > 0 then
      table.insert(tail, place + 2, stamp)
      table.insert(tail, place + 3, weight)
    end
  elseif tail[place + 1] + weight > 0 then
    tail[place + 1] = tail[place + 1] + weight
  else
    table.remove(tail, place)
    table.remove(tail, place)
  end
end

local function enter(ledger, stamp, weight, expires)
  add_weight(ledger, stamp, weight)
  if weight > 0 and expires > ledger.expires then
    ledger.expires = expires
  end
  if weight > 0 and expires - stamp > ledger.keep then
    ledger.keep = expires - stamp
  end
end

local function clear(ledger, through)
  ledger.changed = true
  if ledger.edge > through then
    if call('ZREMRANGEBYSCORE', body(ledger), '-inf', through) > 0 then
      for slot, total in pairs(ledger.totals) do
        if total[AFTER] < through then
          ledger.totals[slot] = nil
        end
      end
    end
    return
  elseif ledger.edge ~= NO_BODY then
    call('UNLINK', body(ledger))
    ledger.edge, ledger.totals = NO_BODY, {}
  end
  local tail, kept = ledger.tail, {}
  for place = 1, #tail, 2 do
    if tail[place] > through then
      kept[#kept + 1] = tail[place]
      kept[#kept + 1] = tail[place + 1]
    end
  end
  ledger.tail = kept
end

local function fold(source, target)
  if source ~= target then
    for stamp, weight in entries_after(source, -1) do
      add_weight(target, stamp, weight)
    end
    target.expires, target.keep = max(target.expires, source.expires), max(target.keep, source.keep)
    clear(source, math.huge)
  end
end

local function spill(ledger)
  local tail = ledger.tail
  local spilled = #tail - TAIL_AFTER_SPILL
  if ledger.edge == NO_BODY then
    call('UNLINK', body(ledger)) -- one may be left over from a head that the server evicted
    ledger.totals = {}
  end
  for place = 1, spilled, 2 do
    reweigh_in_body(ledger, tail[place], 0, tail[place + 1])
  end
  ledger.edge, ledger.tail = tail[spilled - 1], { unpack(tail, spilled + 1) }
end

local function save_ledgers()
  for _, ledger in pairs(ledgers) do
    if ledger.changed then
      if #ledger.tail > LONGEST_TAIL then
        spill(ledger)
      end
      local stale = max(now - ledger.keep, ledger.forget) - SLACK
      if ledger.body_changed or (ledger.tail[1] or ledger.edge) <= stale then
        clear(ledger, stale)
      end
      if ledger.edge ~= NO_BODY then
        keep_until(body(ledger), ledger.expires)
      end
      if ledger.edge ~= NO_BODY or ledger.tail[1] then
        local head = cmsgpack.pack(ledger.expires, ledger.keep, ledger.edge, ledger.tail, ledger.totals)
        set_until(KEYS[ledger.slot], head, ledger.expires)
      else
        call('DEL', KEYS[ledger.slot])
      end
    end
  end
end
