-- Checks every read of a transaction.
--
-- Unless they all hold, the script ends here and answers with a list: the packed fits and fronts, then each
-- record as it is stored: its expiry as a double, then its value.
--
-- This MessagePack has no type for bytes, so the request gives a record's value as a place in ARGV. The
-- records' keys follow the namespace in KEYS: those read, then those written.

local _, record_reads, front_reads, charges, guesses, check_times, records, members, folds, clears, entries =
  unpack(request, 1, 11)

local holds, truth, fronts, fits = true, { false }, {}, {}

for index = 1, #record_reads do
  local stored = call('GET', KEYS[1 + index])
  if stored and struct.unpack('>d', stored) <= now then
    stored = false
  end
  truth[#truth + 1] = stored
  holds = holds and (stored and string.sub(stored, 9)) == (ARGV[record_reads[index]] or false)
end

for name, guess in pairs(front_reads) do
  local found = front(name)
  fronts[name] = found[1] and found
  holds = holds and found[1] == guess[1] and found[2] == guess[2]
end

for index, charge in ipairs(charges) do
  fits[index] = measure(charge)
  local full, guess = fits[index][1], guesses[index]
  for name, fits_at in pairs(full) do
    holds = holds and guess[name] and (guess[name] == fits_at or not check_times)
  end
  for name in pairs(guess) do
    holds = holds and full[name]
  end
end

if not holds then
  truth[1] = cmsgpack.pack({ fits, fronts })
  return truth
end
