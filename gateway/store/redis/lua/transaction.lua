-- One transaction, as `Guess.describe` lays it out in the request:
--
--   its length in the request, its `now`, and whether to check the times at which full ledgers have room
--   how many records it read;  each: record, value
--   how many fronts it read;   each: set, first member, second member
--   how many charges;          each: the seven numbers of a `Charge`, and how many ledgers;
--                                    each: ledger, when it was guessed to have room
--   how many of each of these five:
--     record, value, expiry
--     set, member, expiry
--     ledger to fold, ledger to fold it into
--     ledger to clear, through
--     stamp, weight, expiry, how many ledgers, and each
--
-- A value is given by its index in ARGV, or 0 for none. Anything else that is missing is false.

local function value_at(at)
  return ARGV[request[at]] or false
end

-- Whether all of its reads hold, its answer, and where its writes start. If they hold, the answer is the packed fits.
-- If not, it is a list: the packed fits and fronts, then each record as it is stored.
local function check(start)
  local holds, check_times, at = true, request[start + 2], start + 4
  now = request[start + 1]

  for _ = 1, request[at - 1] do
    holds = holds and record_value(RECORDS + request[at]) == value_at(at + 1)
    at = at + 2
  end
  local fronts = request[at] > 0 and {} or EMPTY
  for index = 1, request[at] do
    local found = front(SETS + request[at + 1])
    holds = holds and (found[1] or false) == request[at + 2] and (found[2] or false) == request[at + 3]
    fronts[index], at = found, at + 3
  end
  local charges = request[at + 1]
  local fits = charges > 0 and {} or EMPTY
  at = at + 2
  for _ = 1, charges do
    local as_guessed
    as_guessed, at = measure(at, fits, check_times)
    holds = holds and as_guessed
  end
  if holds then
    return true, charges > 0 and cmsgpack.pack(fits) or '', at
  end

  local truth = { cmsgpack.pack({ fits, fronts }) }
  for index = 1, request[start + 3] do
    truth[index + 1] = get_record(RECORDS + request[start + 2 + 2 * index])
  end
  return false, truth
end

local function apply(at)
  local records, members, folds, clears, entries = unpack(request, at, at + 4)
  at = at + 5
  for _ = 1, records do
    put_record(RECORDS + request[at], value_at(at + 1), request[at + 2])
    at = at + 3
  end
  for _ = 1, members do
    change_member(SETS + request[at], request[at + 1], request[at + 2])
    at = at + 3
  end
  for _ = 1, folds do
    fold(open_ledger(LEDGERS + request[at]), open_ledger(LEDGERS + request[at + 1]))
    at = at + 2
  end
  for _ = 1, clears do
    clear(open_ledger(LEDGERS + request[at]), request[at + 1])
    at = at + 2
  end
  for _ = 1, entries do
    local stamp, weight, expires, count = request[at], request[at + 1], request[at + 2], request[at + 3]
    for place = at + 4, at + 3 + count do
      enter(open_ledger(LEDGERS + request[place]), stamp, weight, expires)
    end
    at = at + 4 + count
  end
end
