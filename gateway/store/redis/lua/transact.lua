-- Checks every read of a transaction, and applies its writes only if they all hold.
--
-- If they do, the answer is the packed fits. If not, it is a list: the packed fits and fronts, then each
-- record as it is stored: its expiry as a double, then its value.
--
-- This MessagePack has no type for bytes, so the request gives a record's value as a place in ARGV.

local _, record_reads, front_reads, charges, guesses, check_times, records, members, folds, clears, entries =
  unpack(request, 1, 11)

local holds, truth, fronts, fits = true, { false }, {}, {}

for index = 1, #record_reads, 2 do
  local stored = call('GET', namespace .. 'r:' .. record_reads[index])
  if stored and struct.unpack('>d', stored) <= now then
    stored = false
  end
  truth[#truth + 1] = stored
  holds = holds and (stored and string.sub(stored, 9)) == (ARGV[record_reads[index + 1]] or false)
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

for index = 1, #records, 3 do
  local key, value, expires = namespace .. 'r:' .. records[index], ARGV[records[index + 1]], records[index + 2]
  if value then
    set_until(key, struct.pack('>d', expires) .. value, expires)
  else
    call('DEL', key)
  end
end
for _, change in ipairs(members) do
  local name, member, expires = change[1][1], change[1][2], change[2]
  if expires then
    add_member(name, member, expires)
  else
    remove_member(name, member)
  end
end
for _, names in ipairs(folds) do
  fold(open_ledger(names[1]), open_ledger(names[2]))
end
for _, change in ipairs(clears) do
  clear(open_ledger(change[1]), change[2])
end
for _, entry in ipairs(entries) do
  for _, name in ipairs(entry[1]) do
    enter(open_ledger(name), entry[2], entry[3], entry[4])
  end
end
save_ledgers()
return cmsgpack.pack(fits)
