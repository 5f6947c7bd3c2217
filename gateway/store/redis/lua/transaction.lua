-- One transaction, as `Guess` sends it: a MessagePack array in ARGV[place], then the values of its records.
-- This MessagePack has no type for bytes, so the array gives a value by how far on it is, or 0 for none.
-- An empty part comes as false, which spares making a table for it.

local NOW, VALUES, RECORD_READS, FRONT_READS, CHARGES, GUESSES, CHECK_TIMES = 1, 2, 3, 4, 5, 6, 7
local RECORDS, MEMBERS, FOLDS, CLEARS, ENTRIES = 8, 9, 10, 11, 12

local function value_at(place, distance)
  return distance > 0 and ARGV[place + distance]
end

-- Whether all of its reads hold, and its answer. If they do, that is the packed fits. If not, it is a list: the
-- packed fits and fronts, then each record as it is stored.
local function check(tx, place)
  local holds, reads, fronts, fits = true, tx[RECORD_READS] or EMPTY, {}, {}
  now = tx[NOW]

  for index = 1, #reads, 2 do
    holds = holds and get_record(reads[index]) == value_at(place, reads[index + 1])
  end
  for name, guess in pairs(tx[FRONT_READS] or EMPTY) do
    local found = front(name)
    fronts[name] = found[1] and found
    holds = holds and found[1] == guess[1] and found[2] == guess[2]
  end
  for index, charge in ipairs(tx[CHARGES] or EMPTY) do
    fits[index] = measure(charge)
    local full, guess = fits[index][1], tx[GUESSES] and tx[GUESSES][index] or EMPTY
    for name, fits_at in pairs(full) do
      holds = holds and guess[name] and (guess[name] == fits_at or not tx[CHECK_TIMES])
    end
    for name in pairs(guess) do
      holds = holds and full[name]
    end
  end
  if holds then
    return true, cmsgpack.pack(fits)
  end

  local truth = { cmsgpack.pack({ fits, fronts }) }
  for index = 1, #reads, 2 do
    local value, expires = get_record(reads[index])
    truth[#truth + 1] = value and struct.pack('>d', expires) .. value
  end
  return false, truth
end

local function apply(tx, place)
  local records, members = tx[RECORDS] or EMPTY, tx[MEMBERS] or EMPTY
  for index = 1, #records, 3 do
    put_record(records[index], value_at(place, records[index + 1]), records[index + 2])
  end
  for index = 1, #members, 3 do
    change_member(members[index], members[index + 1], members[index + 2])
  end
  for _, names in ipairs(tx[FOLDS] or EMPTY) do
    fold(open_ledger(names[1]), open_ledger(names[2]))
  end
  for _, change in ipairs(tx[CLEARS] or EMPTY) do
    clear(open_ledger(change[1]), change[2])
  end
  for _, entry in ipairs(tx[ENTRIES] or EMPTY) do
    for _, name in ipairs(entry[1]) do
      enter(open_ledger(name), entry[2], entry[3], entry[4])
    end
  end
end
