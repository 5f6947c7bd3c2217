-- Whether a charge fits, by the rules of `gateway/ledger.py`.
--
-- A window's usage comes from a running total, moved by reading only the entries that have entered or left
-- it since the last question. Questions about now and about later have totals of their own, so neither drags
-- the other's back and forth. Each has a second, in the next slot, for the window that follows.

local PRESENT, LATER = 1, 3

-- The body's weight between two stamps; negative if they are in reverse order.
local function weight_between(ledger, from, to)
  local after, through, sum = min(from, to), max(from, to), 0
  if after < through and after < ledger.edge then
    for _, pair in ipairs(call('ZRANGEBYSCORE', body(ledger), after + 1, through)) do
      local _, weight = struct.unpack(PAIR, pair)
      sum, ledger.changed = sum + weight, true
    end
  end
  return from < to and sum or -sum
end

local function move_total(ledger, slot, after, through)
  local last = ledger.totals[slot]
  if last and last[AFTER] == after and last[THROUGH] == through and last[OLDEST] then
    return last[OLDEST] > through and 0 or last[SUM], last[OLDEST]
  end
  local start, distance = nil, through - after -- any further, and adding up afresh is less work
  for _, total in pairs(ledger.totals) do
    local away = math.abs(total[AFTER] - after) + math.abs(total[THROUGH] - through)
    if away < distance then
      start, distance = total, away
    end
  end
  local old_after, old_through, sum, oldest = after, after, 0, false
  if start then
    old_after, old_through, sum, oldest = unpack(start)
  end
  sum = sum + weight_between(ledger, old_through, through)
  if not oldest or after < old_after or after >= oldest then
    sum = sum - weight_between(ledger, old_after, after)
    local pair = call('ZRANGEBYSCORE', body(ledger), after + 1, '+inf', 'LIMIT', '0', '1')[1]
    oldest = pair and struct.unpack(PAIR, pair) or math.huge
  end
  if oldest > through then
    sum = 0 -- already so, unless the server has evicted the body
  end
  ledger.totals[slot] = { after, through, sum, oldest }
  return sum, oldest
end

-- The weight stamped in (after, through], and the oldest stamp among it.
local function usage(ledger, slot, after, through)
  local used, oldest, tail = 0, math.huge, ledger.tail
  if after < ledger.edge then
    used, oldest = move_total(ledger, slot, after, through)
  end
  for place = 1, #tail, 2 do
    local stamp = tail[place]
    if stamp > after and stamp <= through then
      used = used + tail[place + 1]
      if stamp < oldest then
        oldest = stamp
      end
    end
  end
  return used, oldest
end

-- Slides the window forward until a whole window's length passes with room for the charge. `ahead`, if
-- known, is all that can still enter the first such length: once even that would fit, the search is over.
local function earliest_fit(ledger, charge, after, through, used, ahead)
  local room, window, grain, candidate = charge.max - charge.cost, charge.window, charge.grain, charge.at
  local next_leaving, next_entering = entries_after(ledger, after), entries_after(ledger, through)
  local leaving, leaving_weight = next_leaving()
  local entering, entering_weight = next_entering()
  while true do
    local moment
    if used > room and leaving then
      candidate, ahead = leaving + window, math.huge
      moment = candidate
    elseif not entering or used + ahead <= room then
      return candidate
    else
      moment = floor((entering - 1) / grain) * grain + 1
      if moment >= ceil(candidate / grain) * grain + window then
        return candidate
      end
    end
    while entering and entering <= ceil(moment / grain) * grain do
      used, ahead = used + entering_weight, ahead - entering_weight
      entering, entering_weight = next_entering()
    end
    while leaving and leaving + window <= moment do
      used = used - leaving_weight
      leaving, leaving_weight = next_leaving()
    end
  end
end

-- What is used, when the charge first fits, and when the oldest entry stops counting.
local function measure_ledger(ledger, charge)
  local at, window, room = charge.at, charge.window, charge.max - charge.cost
  local slot = at <= now and PRESENT or LATER
  ledger.forget = charge.forget

  if charge.period_start then
    local period_end = charge.period_start + window
    local used = usage(ledger, slot, max(charge.period_start - 1, charge.forget, -1), period_end - 1)
    return used, room < 0 and NEVER or used > room and period_end or at, period_end
  end

  local after, through = max(at - window, charge.forget, -1), at + -at % charge.grain
  local used, oldest = usage(ledger, slot, after, through)
  local ahead = 0
  if used <= room and (ledger.tail[#ledger.tail - 1] or ledger.edge) > through then
    ahead = usage(ledger, slot + 1, through, through + window + charge.grain)
  end
  local fits_at = at
  if used + ahead > room then
    fits_at = room < 0 and NEVER or earliest_fit(ledger, charge, after, through, used, ahead)
  end
  return used, fits_at, oldest + window
end

local charge = {} -- reused, since making tables is most of what a script costs

-- Measures the charge that starts at request[at], and adds its `Fit` to `fits`: the full ledgers, or false; what is
-- used; the fullest ledger; and when that frees. A ledger is given by its place in the charge.
-- Returns whether the guess holds, and where the charge ends.
local function measure(at, fits, check_times)
  local count
  charge.cost, charge.max, charge.at, charge.window, charge.grain, charge.forget, charge.period_start, count =
    unpack(request, at, at + 7)
  at = at + 8
  local holds, full, most, fullest, fullest_frees_at = true, false, 0, 0, 0
  for place = 0, count - 1 do
    local used, fits_at, frees_at = measure_ledger(open_ledger(LEDGERS + request[at]), charge)
    local guess = request[at + 1]
    if fits_at > charge.at then
      full = full or {}
      full[#full + 1] = place
      full[#full + 1] = fits_at
      holds = holds and guess and (guess == fits_at or not check_times)
    elseif guess then
      holds = false
    end
    if used > most then
      most, fullest, fullest_frees_at = used, place, frees_at
    end
    at = at + 2
  end
  local size = #fits
  fits[size + 1], fits[size + 2], fits[size + 3], fits[size + 4] = full, most, fullest, fullest_frees_at
  return holds, at
end
